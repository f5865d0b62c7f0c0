"""Linear least squares by modified Gram–Schmidt, in any layout."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.linalg.layout import Layout


class Fit(NamedTuple):
    coefficients: Array
    rank: Array
    condition: Array  # Of the regressors with rows of unit length, in the Frobenius norm.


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
        data, record, rank, worst = carry

        def pick(x: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, k, 1, x.ndim + la.row, allow_negative_indices=False)

        overlaps = la.mm(data, la.t(pick(data)))
        left = pick(overlaps)
        growth = la.sum(jax.lax.stop_gradient(pick(record)) ** 2 * la.t(lengths))
        independent = left * condition_limit(dtype) ** 2 > growth
        factors = jnp.where((rows > k) & independent, overlaps / jnp.where(independent, left, 1), 0)
        worst += growth / jax.lax.stop_gradient(left)
        return data - factors * pick(data), record - factors * pick(record), rank + independent, worst

    start = data, record, la.full(data, 0, jnp.int32), la.full(data, 0)
    _, record, rank, worst = jax.lax.fori_loop(0, size, project, start)
    coefficients = -jax.lax.slice_in_dim(record, size, None, axis=record.ndim + la.row) * la.t(scale)
    return Fit(coefficients, rank, jnp.where(rank == size, jnp.sqrt(worst), jnp.inf))
