"""Divide by a second moment that may be nearly singular, and whose mean may dwarf its spread."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.numerics.matrices import Count, Square, congruence
from jnzs.numerics.precision import epsilon
from jnzs.observers.scheme import Blocks

_LEAST_PIVOT = 100  # In roundings of a unit variance.


def divide_by_moment(X: Blocks, mean: Float[Array, " n"], spread: Blocks, variances: Float[Array, " n"]) -> Blocks:
    """X[i] (mean mean' + spread[i])⁻¹.

    The states are scaled by the `variances`, and reflected so that the mean lies on the first axis. It then adds to
    one entry only, and costs the others no digits.
    """
    size = jax.lax.stop_gradient(jnp.sqrt(variances))
    reflection = _onto_first_axis(jax.lax.stop_gradient(mean) / size)
    reflected_mean = jnp.sum(reflection * (mean / size), 1)
    moment = congruence(spread / size / size[:, None], reflection) + jnp.outer(reflected_mean, reflected_mean)
    return _solve_definite(moment, (X / size @ reflection).mT).mT @ reflection / size


def _onto_first_axis(vector: Float[Array, " n"]) -> Square:
    """The Householder reflection that takes a vector onto the first axis."""
    vector = vector / jnp.maximum(jnp.abs(vector).max(), 1)
    normal = vector.at[0].add(jnp.copysign(jnp.sqrt(vector @ vector) + epsilon(vector.dtype), vector[0]))
    return jnp.eye(len(vector), dtype=vector.dtype) - 2 * jnp.outer(normal, normal) / (normal @ normal)


def _solve_definite(matrix: Blocks, right: Blocks) -> Blocks:
    """matrix⁻¹ right by Gauss–Jordan elimination.

    A trial step of the integration may leave the matrix indefinite, so no pivot may fall below rounding.
    """
    n = matrix.shape[-1]

    def pick(work: Float[Array, "players rows columns"], k: Count, axis: int) -> Float[Array, "players _ _"]:
        return jax.lax.dynamic_slice_in_dim(work, k, 1, axis, allow_negative_indices=False)

    def eliminate(k: Count, work: Float[Array, "players n 2*n"]) -> Float[Array, "players n 2*n"]:
        row = pick(work, k, 1)
        row = row / jnp.maximum(jnp.abs(pick(row, k, 2)), _LEAST_PIVOT * epsilon(work.dtype))
        return jnp.where(jnp.arange(n)[:, None] == k, row, work - pick(work, k, 2) * row)

    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, right], -1))[..., n:]
