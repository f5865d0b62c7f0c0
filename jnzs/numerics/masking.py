"""Keep failed problems out of a derivative."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jnzs.numerics.batching import batch_shapes, flatten_batch, map_batch, split_shared, unflatten_batch
from jnzs.numerics.inverse import LARGEST_WITHOUT_LIBRARY
from jnzs.numerics.kernels import as_one_kernel
from jnzs.numerics.matrices import Flag
from jnzs.numerics.precision import full_precision

Tree = TypeVar("Tree")
Answer = TypeVar("Answer")


def frozen_unless(solved: Bool[Array, "..."], tree: Tree) -> Tree:
    """The same values, with a zero derivative where a problem is not `solved`.

    Masking a result is not enough: zero times NaN is NaN, which would reach every leaf that the problems share.
    """
    return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jax.lax.stop_gradient(leaf)), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def map_checked(
    function: Callable[[Tree], tuple[Flag, Answer]], shape: tuple[int, ...], size: int | None, problems: Tree
) -> tuple[Bool[Array, "*batch"], Answer]:
    """`map_batch` of a function that returns (solved, answer), with a zero derivative where `solved` is false.

    `size` is the most rows of any matrix. A CPU takes small problems one by one, inside a single kernel.
    """

    def side_by_side(problems: Tree) -> tuple[Bool[Array, "*batch"], Answer]:
        return map_batch(function, shape, problems)

    def one_by_one(problems: Tree) -> tuple[Bool[Array, "*batch"], Answer]:
        varying, shared = split_shared(flatten_batch(problems, shape))
        return unflatten_batch(jax.lax.map(lambda own: function(eqx.combine(own, shared)), varying), shape)

    if size is None or size > LARGEST_WITHOUT_LIBRARY or max(map(math.prod, batch_shapes(problems))) <= 1 or 0 in shape:
        return side_by_side(problems)
    return jax.lax.platform_dependent(problems, cpu=as_one_kernel(one_by_one), default=side_by_side)


@map_checked.defjvp
@full_precision
def _map_checked_jvp(
    function: Callable[[Tree], tuple[Flag, Answer]],
    shape: tuple[int, ...],
    size: int | None,
    primals: tuple[Tree],
    tangents: tuple[Tree],
) -> tuple[tuple[Bool[Array, "*batch"], Answer], tuple[Bool[Array, "*batch"], Answer]]:
    solved, answers = map_checked(function, shape, size, *primals)

    def masked(problems: Tree) -> tuple[Bool[Array, "*batch"], Answer]:
        return map_batch(lambda one, ok: function(frozen_unless(ok, one)), shape, problems, solved, ranks=(2, 0))

    return (solved, answers), jax.jvp(masked, primals, tangents)[1]
