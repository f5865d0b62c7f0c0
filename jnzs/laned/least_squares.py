"""Linear least squares by modified Gram–Schmidt, in any layout."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.layout import Layout


class Fit(NamedTuple):
    coefficients: Array
    rank: Array
    condition: Array  # Of the regressors with rows of unit length, in the Frobenius norm.
    sensitivity: Array  # A row: how far each column of coefficients moves when a row of targets moves by unit length.


def condition_limit(dtype: jax.typing.DTypeLike) -> float:
    """The condition number at which rounding leaves a third of the digits; beyond it a row counts as dependent."""
    return float(jnp.finfo(dtype).eps) ** (-2 / 3)


def least_squares(la: Layout, regressors: Array, targets: Array) -> Fit:
    """Θ that minimises ‖targets − Θ regressors‖, without squaring the condition number. Differentiable.

    Orthogonalising the targets along with the regressors is backward stable: Björck and Paige, SIAM J. Matrix
    Anal. Appl. 13 (1992). A row that depends on earlier ones is passed over, and its coefficients are zero.
    """
    size, dtype = regressors.shape[la.row], regressors.dtype
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(regressors), la.col, keepdims=True))
    scale = 1 / jnp.where(largest > 0, largest, 1)
    data = jnp.concatenate([regressors * scale, targets], la.row)
    lengths = jax.lax.stop_gradient(jnp.sum((regressors * scale) ** 2, la.col, keepdims=True))
    rows = la.index(data.shape[la.row], la.row)
    # The record holds each row as a combination of the regressors, so it ends with −Θ under the inverse factor.
    record = (rows == la.index(size, la.col)).astype(dtype) + la.full(data, 0)

    def project(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        data, record, rank, squares = carry

        def pick(x: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, k, 1, x.ndim + la.row, allow_negative_indices=False)

        overlaps = la.mm(data, la.t(pick(data)))
        left = pick(overlaps)
        recipe = jax.lax.stop_gradient(pick(record)) ** 2
        growth = la.sum(recipe * la.t(lengths))
        independent = left * condition_limit(dtype) ** 2 > growth
        factors = jnp.where((rows > k) & independent, overlaps / jnp.where(independent, left, 1), 0)
        squares += recipe / jax.lax.stop_gradient(left)
        return data - factors * pick(data), record - factors * pick(record), rank + independent, squares

    start = data, record, la.full(data, 0, jnp.int32), jnp.zeros_like(la.t(lengths))
    _, record, rank, squares = jax.lax.fori_loop(0, size, project, start)
    coefficients = -jax.lax.slice_in_dim(record, size, None, axis=record.ndim + la.row) * la.t(scale)
    condition = jnp.where(rank == size, jnp.sqrt(la.sum(squares * la.t(lengths))), jnp.inf)
    return Fit(coefficients, rank, condition, jnp.sqrt(squares) * la.t(scale))


def careful_inverse(la: Layout, matrix: Array) -> Fit:
    """The inverse, as `coefficients`, of a matrix with a positive diagonal on which elimination could break down."""
    scale = jax.lax.rsqrt(jnp.abs(la.diagonal(jax.lax.stop_gradient(matrix))))
    fit = least_squares(la, scale * matrix * la.t(scale), la.eye(matrix) + jnp.zeros_like(matrix))
    return fit._replace(coefficients=scale * fit.coefficients * la.t(scale))
