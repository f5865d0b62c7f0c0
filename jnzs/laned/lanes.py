"""The matrix product with problems on the last axis, where one SIMD instruction serves many of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float


def add_up(terms: Array, axes: tuple[int, ...]) -> Array:
    """`jnp.sum`, spelled so that XLA compiles a loop for it. Not differentiable.

    On CPU, XLA hands a plain sum to a library that is 3 to 30 times slower on such short axes.
    """
    return jax.lax.reduce(terms, np.zeros((), terms.dtype), _subtract_negative, [axis % terms.ndim for axis in axes])


def _subtract_negative(a: Array, b: Array) -> Array:
    return jax.lax.sub(a, jax.lax.neg(b))


def lane_product(a: Float[Array, "*stack r k lanes"], b: Float[Array, "*stack k c lanes"]) -> Array:
    """The product of every pair of matrices. Stack and lane axes broadcast."""
    stack, lanes = np.broadcast_shapes(a.shape[:-3], b.shape[:-3]), max(a.shape[-1], b.shape[-1])
    return _product.bind(*(jnp.broadcast_to(x, (*stack, *x.shape[-3:-1], lanes)) for x in (a, b)))


def _evaluate(a: Array, b: Array) -> Array:
    shape, r = (*a.shape[:-1], *b.shape[-2:]), a.ndim - 3
    left = jax.lax.broadcast_in_dim(a, shape, (*range(r + 2), r + 3))
    right = jax.lax.broadcast_in_dim(b, shape, (*range(r), r + 1, r + 2, r + 3))
    return add_up(jax.lax.mul(left, right), (r + 1,))


def _batched(operands: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int]:
    a, b = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True))
    return lane_product(a, b), 0


_transpose = functools.partial(jnp.swapaxes, axis1=-3, axis2=-2)

# A primitive, so that derivatives of a product are products again and run just as fast.
_product = Primitive("lane_product")
_product.def_impl(jax.jit(_evaluate))
_product.def_abstract_eval(lambda a, b: jax.core.ShapedArray((*a.shape[:-2], *b.shape[-2:]), a.dtype))
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
batching.primitive_batchers[_product] = _batched
ad.defbilinear(
    _product,
    lambda cotangent, _, b: lane_product(cotangent, _transpose(b)),
    lambda cotangent, a, _: lane_product(_transpose(a), cotangent),
)
