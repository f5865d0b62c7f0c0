"""Matrix inverses in any layout, and Cholesky factors."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.lapack import singly
from jnzs.laned.layout import SINGLE, Layout


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def inverse(la: Layout, matrix: Array) -> Array:
    """The inverse. Small matrices get no pivoting, so check the result unless `matrix` is definite."""
    return singly(jnp.linalg.inv, matrix) if _use_library(la, matrix) else _eliminate(la, matrix)[0]


@inverse.defjvp
def _inverse_jvp(la: Layout, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(la, *primals)
    return result, -la.mm(result, la.mm(tangents[0], result))


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower triangular L with LL' = matrix, which is NaN unless `matrix` is positive definite."""
    return singly(jnp.linalg.cholesky, matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    # X = L⁻¹ dL is lower triangular, and X + X' is the whitened change of the matrix.
    whitened = SINGLE.congruence(SINGLE.sym(tangents[0]), inverse(SINGLE, factor).mT)
    return factor, SINGLE.mm(factor, jnp.tril(whitened) - SINGLE.eye(factor) * whitened / 2)


def is_definite(la: Layout, matrix: Array) -> Array:
    """Whether a symmetric matrix is positive definite by more than rounding, whatever its diagonal scaling."""
    pivots = la.diagonal(cholesky(matrix)) ** 2 if _use_library(la, matrix) else _eliminate(la, matrix)[1]
    floor = 4 * matrix.shape[la.row] * jnp.finfo(matrix.dtype).eps * jnp.abs(la.diagonal(matrix))
    return la.all(pivots > floor)


def _use_library(la: Layout, matrix: Array) -> bool:
    """For small matrices, plain elimination runs as fast and compiles several times faster."""
    return la.library and matrix.shape[la.row] > 16


def _eliminate(la: Layout, matrix: Array) -> tuple[Array, Array]:
    """Gauss–Jordan elimination in place: the inverse, and the pivots as a column."""
    size = matrix.shape[la.row]
    rows, cols = la.index(size, la.row), la.index(size, la.col)

    def pick(x: Array, k: Array, axis: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(x, k, 1, x.ndim + axis, allow_negative_indices=False)

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, pivots = carry
        row, column = pick(work, k, la.row), pick(work, k, la.col)
        pivot = pick(row, k, la.col)
        row = jnp.where(cols == k, 1, row) / pivot
        work = jnp.where(rows == k, row, jnp.where(cols == k, 0, work) - column * row)
        return work, jnp.where(rows == k, pivot, pivots)

    return jax.lax.fori_loop(0, size, sweep, (matrix, jnp.zeros_like(pick(matrix, jnp.int32(0), la.col))))
