"""Compile a function of small matrices as one CPU kernel."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from jnzs.numerics.precision import full_precision
from jnzs.numerics.rewrite import Rules, rewrite

Returned = TypeVar("Returned")


def as_one_kernel(function: Callable[..., Returned]) -> Callable[..., Returned]:
    """`function`, compiled for a CPU as a single kernel with all its loops inside. Other devices run it as it is.

    XLA launches a kernel per operation, and a launch costs more than a product of small matrices. This pays for
    matrices of up to 16 rows. The function must not call LAPACK or the host, and is not differentiated.
    """
    function = full_precision(function)

    def fused(*arguments: PyTree) -> Returned:
        traced = jax.jit(rewrite(function, _WITHOUT_LIBRARIES)).trace(*arguments)
        # These attributes of XLA are undocumented. Were they ignored, the answer would be the same, only slower.
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return traced(*arguments)

    return lambda *arguments: jax.lax.platform_dependent(*arguments, cpu=fused, default=function)


def _sum(terms: Array, axes: tuple[int, ...], **_: object) -> Array:
    """A sum, spelled so that XLA compiles a loop for it, where it would hand a plain one to a library."""
    if not jnp.issubdtype(terms.dtype, jnp.floating):
        return jax.lax.reduce_sum(terms, axes)
    return jax.lax.reduce(terms, np.zeros((), terms.dtype), _subtract_negative, axes)


def _subtract_negative(a: Array, b: Array) -> Array:
    return jax.lax.sub(a, jax.lax.neg(b))


def _product(a: Array, b: Array, dimension_numbers: tuple, **_: object) -> Array:
    """`dot_general` as a sum of products."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [axis for axis in range(a.ndim) if axis not in (*a_summed, *a_batch)]
    b_free = [axis for axis in range(b.ndim) if axis not in (*b_summed, *b_batch)]
    a = jax.lax.transpose(a, (*a_batch, *a_free, *a_summed))
    b = jax.lax.transpose(b, (*b_batch, *b_summed, *b_free))
    shape = a.shape + b.shape[b.ndim - len(b_free) :]
    first_summed = a.ndim - len(a_summed)
    left = jax.lax.broadcast_in_dim(a, shape, range(a.ndim))
    right = jax.lax.broadcast_in_dim(b, shape, (*range(len(b_batch)), *range(first_summed, len(shape))))
    dtype = jnp.result_type(a, b)
    return _sum(jax.lax.mul(left.astype(dtype), right.astype(dtype)), tuple(range(first_summed, a.ndim)))


_WITHOUT_LIBRARIES: Rules = {"dot_general": _product, "reduce_sum": _sum}
