"""Keep failed problems out of a derivative."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jnzs.numerics.matrices import Flag
from jnzs.numerics.precision import full_precision

Tree = TypeVar("Tree")
Answer = TypeVar("Answer")


def frozen_unless(solved: Bool[Array, "..."], tree: Tree) -> Tree:
    """The same values, with a zero derivative where a problem is not `solved`.

    Masking a result is not enough: zero times NaN is NaN, which would reach every leaf that the problems share.
    """
    return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jax.lax.stop_gradient(leaf)), tree)


def zero_derivative_on_failure(function: Callable[[Tree], tuple[Flag, Answer]]) -> Callable[[Tree], Answer]:
    """The answer of a function of one problem that returns (solved, answer), with `frozen_unless` on its argument."""
    checked = jax.custom_jvp(function)

    @checked.defjvp
    @full_precision
    def _(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[tuple[Flag, Answer], tuple[Flag, Answer]]:
        solved = function(jax.lax.stop_gradient(primals[0]))[0]
        return jax.jvp(lambda problem: function(frozen_unless(solved, problem)), primals, tangents)

    return lambda problem: checked(problem)[1]
