"""The other ways to solve a game, and an independent measure of accuracy. All but `plain_vmap` are NumPy."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.linalg import lapack

import jnzs

TOLERANCE = 1e-10  # On the relative change of the gains; it leaves residuals like those of jnzs.
ACCURATE = 1e-8  # An answer with a larger residual counts as a failure, whoever gave it.
MAX_STEPS = 500


class Plain(NamedTuple):
    """A game whose players have equally many inputs: B is (N, n, m), Q is (N, n, n) and R is (N, N, m, m)."""

    A: Any
    B: Any
    Q: Any
    R: Any


def plain_games(model: Any, costs: jnzs.Costs, count: int) -> list[Plain]:
    """The first games of a batch."""
    B, Q, R = (np.array(jax.tree.map(lambda x: x[:count], part)) for part in (model.B, costs.Q, costs.R))
    return [Plain(A, B[:, k], Q[:, k], R[:, :, k]) for k, A in enumerate(np.asarray(model.A[:count]))]


def feedback(game: Plain) -> np.ndarray:
    """R_ii⁻¹B_i' for each player."""
    return np.linalg.solve(np.einsum("iiab->iab", game.R), game.B.mT)


def closed_loop_and_weights(game: Plain, K: Any) -> tuple[Any, Any]:
    return game.A - (game.B @ K).sum(0), game.Q + (K.mT @ game.R @ K).sum(1)


def residual(game: Plain, P: Any, K: Any = None) -> float:
    """The worst relative Riccati residual, infinite unless stable. Given K, the game is in discrete time."""
    if P is None or not np.isfinite(P).all():
        return np.inf
    P = np.asarray(P)
    loop, W = closed_loop_and_weights(game, feedback(game) @ P if K is None else np.asarray(K))
    poles = np.linalg.eigvals(loop)
    if (poles.real.max() if K is None else np.abs(poles).max() - 1) >= 0:
        return np.inf
    half = P @ loop if K is None else (loop.T @ P @ loop - P) / 2
    norms = [np.linalg.norm(x, axis=(1, 2)) for x in (half + half.mT + W, half, W)]
    return float(np.max(norms[0] / (2 * norms[1] + norms[2])))


def lqr_start(game: Plain) -> np.ndarray:
    R = scipy.linalg.block_diag(*np.einsum("iiab->iab", game.R))
    return feedback(game) @ scipy.linalg.solve_continuous_are(game.A, np.hstack(game.B), game.Q.mean(0), R)


def scipy_loop(game: Plain) -> np.ndarray:
    """The Lyapunov iteration with SciPy's solvers, from the LQR gain."""
    K, to_gains = lqr_start(game), feedback(game)
    for _ in range(MAX_STEPS):
        loop, weights = closed_loop_and_weights(game, K)
        P = np.array([scipy.linalg.solve_continuous_lyapunov(loop.T, -W) for W in weights])
        K, last = to_gains @ P, K
        if np.abs(K - last).max() < TOLERANCE * np.abs(K).max():
            break
    return P


def lapack_loop(game: Plain) -> np.ndarray:
    """The same iteration with bare LAPACK calls, a Schur-vector start, and one Schur form for all players."""
    n, to_gains = len(game.A), feedback(game)
    hamiltonian = np.block([[game.A, -(game.B @ to_gains).sum(0)], [-game.Q.mean(0), -game.A.T]])
    U = lapack.dgees(lambda real, _: real < 0, hamiltonian, sort_t=1)[4]
    K = to_gains @ np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    for _ in range(MAX_STEPS):
        loop, weights = closed_loop_and_weights(game, K)
        T, _, _, _, U, *_ = lapack.dgees(lambda *_: 0, loop, overwrite_a=1)
        P = U @ np.array([lapack.dtrsyl(T, T, W, trana="T")[0] for W in -U.T @ weights @ U]) @ U.T
        K, last = to_gains @ P, K
        if np.abs(K - last).max() < TOLERANCE * np.abs(K).max():
            break
    return P


@jax.jit
@jax.vmap
def plain_vmap(game: Plain, K: jax.Array) -> jax.Array:
    """The obvious JAX version: Kronecker solves under vmap. It is given its start."""
    eye, to_gains = jnp.eye(len(game.A)), jnp.linalg.solve(jnp.einsum("iiab->iab", game.R), game.B.mT)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, K, _, _ = carry
        loop, W = closed_loop_and_weights(game, K)
        P = jnp.linalg.solve(jnp.kron(loop.T, eye) + jnp.kron(eye, loop.T), -W.reshape(len(W), -1).T).T.reshape(W.shape)
        return count + 1, to_gains @ P, P, jnp.abs(to_gains @ P - K).max() / jnp.abs(K).max()

    start = 0, K, jnp.zeros_like(game.Q), jnp.ones((), K.dtype)
    return jax.lax.while_loop(lambda carry: (carry[0] < MAX_STEPS) & (carry[3] > TOLERANCE), step, start)[2]


def pydiffgame(game: Plain) -> np.ndarray | None:
    """PyDiffGame's stationary answer; it has no cross weights. None if it gives up."""
    from PyDiffGame import ContinuousPyDiffGame, Objective

    objectives = [Objective(Q=Q, R=game.R[i, i]) for i, Q in enumerate(game.Q)]
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.array(ContinuousPyDiffGame(game.A, objectives, Bs=list(game.B)).solve().P)
    except (RuntimeError, ValueError):
        return None


def nnash(game: Plain) -> tuple[Any, Any]:
    """(P, K) from QuantEcon for two players in discrete time. Nones if it gives up."""
    import quantecon

    n, m = game.B.shape[1:]
    R, W, M = game.R, np.zeros((n, m)), np.zeros((m, m))
    try:
        F1, F2, P1, P2 = quantecon.nnash(
            game.A, *game.B, *game.Q, R[0, 0], R[1, 1], R[0, 1], R[1, 0], W, W, M, M, tol=TOLERANCE, max_iter=10**4
        )
    except ValueError:
        return None, None
    return np.array([P1, P2]), np.array([F1, F2])


def accuracy(residuals: list[float]) -> str:
    good = [value for value in residuals if value <= ACCURATE]
    worst = f", residual ≤ {max(good):.0e}" if good else ""
    return f"{len(good)} of {len(residuals)} checked are solved{worst}"
