"""Linear least squares over the positive semidefinite matrices, by a barrier method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jnzs.laned.inverse import cholesky
from jnzs.laned.lapack import singly

_MAX_STEPS = 500
_SHRINK = 0.03  # The factor on μ each time the iterate is near the central path.


class _State(NamedTuple):
    step: Array
    factor: Array
    mu: Array
    best: Array
    least: Array
    done: Array


def semidefinite_least_squares(
    G: Float[Array, "rows size size"], offset: Float[Array, "rows"], pattern: np.ndarray, active: Bool[Array, ""]
) -> Float[Array, "size size"]:
    """A factor L for which X = LL' minimises ‖offset + ⟨G, X⟩‖ among the X ⪰ 0 with a block diagonal `pattern`.

    Newton's method follows the minimisers of ‖offset + ⟨G, X⟩‖² / 2μ + tr X − log det X as μ falls to zero. Of
    many exact solutions it thus picks the one nearest the identity. The squared residual on that path is of the
    order of μ above its least, also where every solution is singular, and there μ must fall to eps². That is
    possible because the factor is updated by products, and each step comes from singular values, not their squares.
    """
    size, dtype = len(pattern), G.dtype
    eps, eye = float(jnp.finfo(dtype).eps), jnp.eye(size, dtype=dtype)
    rows, cols = np.nonzero(np.triu(pattern))
    stretch = np.where(rows == cols, 1, 2**0.5).astype(dtype)  # Makes the packed entries orthonormal.
    G = jnp.where(pattern, G, 0)

    def pack(matrix: Array) -> Array:
        return matrix[..., rows, cols] * stretch

    def unpack(vector: Array) -> Array:
        return jnp.zeros_like(eye).at[rows, cols].set(vector / stretch).at[cols, rows].set(vector / stretch)

    def advance(state: _State) -> _State:
        L, mu = state.factor, state.mu
        # In the coordinates X = L (I + D) L', the barrier's Hessian is the identity.
        local, cost = pack(L.T @ G @ L), pack(L.T @ L)
        residual, slope = offset + local @ pack(eye), cost - pack(eye)
        V, s, Ut = singly(functools.partial(jnp.linalg.svd, full_matrices=False), local.T)
        move = -slope - V @ (s / (s * s + mu) * (Ut @ residual - s * (slope @ V)))
        D, change = unpack(move), local @ move
        eigenvalues = singly(jnp.linalg.eigvalsh, D)
        length = _line_search(eigenvalues, residual @ change / mu + cost @ move, change @ change / mu)
        after = L @ cholesky(eye + length * D)

        misfit, noise = jnp.linalg.norm(residual), eps * (jnp.linalg.norm(offset) + s[0])
        better = misfit + noise < state.least
        centred = move @ move < 1
        close = mu * (size + jnp.sum(L * L)) < eps**0.6 * misfit**2
        done = (misfit < 100 * noise) | (centred & close) | (mu < noise**2) | ~jnp.isfinite(after).all()
        return _State(
            state.step + 1,
            after,
            jnp.where(centred, _SHRINK * mu, mu),
            jnp.where(better, L, state.best),
            jnp.where(better, misfit + noise, state.least),
            done,
        )

    mu = jnp.sum(G * G) + offset @ offset + jnp.finfo(dtype).tiny ** 0.5
    start = _State(jnp.int32(0), eye, mu, eye, jnp.full((), jnp.inf, dtype), ~active)
    return jax.lax.while_loop(lambda state: ~state.done & (state.step < _MAX_STEPS), advance, start).best


def _line_search(eigenvalues: Array, linear: Array, quadratic: Array) -> Array:
    """The a in (0, 2] that minimises linear·a + quadratic·a²/2 − Σ log(1 + a·eigenvalues), by bisection."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        a = (ends[0] + ends[1]) / 2
        falling = linear + quadratic * a < jnp.sum(eigenvalues / (1 + a * eigenvalues))
        return jnp.where(falling, a, ends[0]), jnp.where(falling, ends[1], a)

    longest = 0.99 / jnp.maximum(-eigenvalues.min(), 0.495)
    return jax.lax.fori_loop(0, 24, halve, (0 * longest, longest))[1]
