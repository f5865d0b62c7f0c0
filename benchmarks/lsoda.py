"""The baseline for differential equations: SciPy's LSODA, which forms and factors a Jacobian with n⁴ entries."""

import time
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.integrate import solve_ivp

import jnzs

MAX_STEPS = 10_000  # Between two times, jnzs is stopped after so many steps …
_SECONDS = 20  # … and LSODA after so long.
_MOST_UNKNOWNS = 10_000  # Beyond this, its Jacobian takes about a gigabyte.
_RIDGE = 1e-10  # On E[x̂x̂'].


def lsoda_gains(model: jnzs.Model, costs: jnzs.Costs, horizon: float) -> np.ndarray | None:
    """The gains at the start of a finite horizon."""
    A, B, Q, R = jax.tree.map(np.asarray, (model.A, model.B, costs.Q, costs.R))
    to_gain = [np.linalg.solve(R[i][i], b.T) for i, b in enumerate(B)]

    def gains(P: np.ndarray) -> list[np.ndarray]:
        return [gain @ own for gain, own in zip(to_gain, P, strict=True)]

    def rate(P: np.ndarray) -> np.ndarray:
        K = gains(P)
        motion = P @ (A - sum(b @ k for b, k in zip(B, K, strict=True)))
        effort = [sum(k.T @ weight @ k for k, weight in zip(K, row, strict=True)) for row in R]
        return motion + motion.mT + Q + effort

    P = _integrate(rate, np.zeros((len(B), *A.shape)), horizon, rtol=1e-10, atol=1e-20)
    return None if P is None else np.vstack(gains(P))


def lsoda_moments(model: jnzs.Model, K: tuple, noise: jnzs.Noise, horizon: float) -> np.ndarray | None:
    """M at the end of the horizon, for two players."""
    n, A, W = model.states, np.asarray(model.A), np.asarray(noise.W)
    BK = [np.asarray(B @ gain) for B, gain in zip(model.B, K, strict=True)]
    C = [np.linalg.solve(np.linalg.cholesky(V), C) for C, V in zip(model.C or (), noise.V or (), strict=True)]
    x, *errors = (slice(k * n, (k + 1) * n) for k in range(3))
    Ac = A - sum(BK)
    inputs = np.tile(np.hstack([0 * A, *BK]), (3, 1))

    def rate(M: np.ndarray) -> np.ndarray:
        drift = inputs.copy()
        forcing = np.tile(W, (3, 3))
        M = (M + M.T) / 2
        drift[x, x] = Ac
        for i, (own, other) in enumerate([errors, errors[::-1]]):
            G = np.linalg.solve((M[x, x] - M[x, own] + _RIDGE * np.eye(n)).T, (M[other, x] - M[other, own]).T).T
            BKG, L = BK[1 - i] @ G, M[own, own] @ C[i].T
            drift[own, x] = -BKG
            drift[own, own] += Ac + BKG - L @ C[i]
            forcing[own, own] += L @ L.T
        return drift @ M + M @ drift.T + forcing

    start = np.tile(noise.covariance, (3, 3))
    start[x, x] += np.outer(noise.mean, noise.mean)
    return _integrate(rate, start, horizon, rtol=1e-8, atol=1e-14)


def lsoda_path(model: jnzs.Model, costs: jnzs.Costs, ts: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """The Riccati equations backwards with dense output, and then the states, for unit weights on the own inputs."""
    A, B, Q, n = np.asarray(model.A), np.array(model.B), np.array(costs.Q), model.states
    S = B @ B.swapaxes(1, 2)

    def riccati(_: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(Q.shape)
        motion = P @ (A - (S @ P).sum(0))
        return (motion + motion.swapaxes(1, 2) + Q + P @ S @ P).ravel()

    P = solve_ivp(riccati, (0, ts[-1]), np.zeros(Q.size), "LSODA", dense_output=True, rtol=1e-10, atol=1e-24).sol

    def plant(t: float, x: np.ndarray) -> np.ndarray:
        return (A - (S @ P(ts[-1] - t).reshape(-1, n, n)).sum(0)) @ x

    return solve_ivp(plant, (0, ts[-1]), x0, "LSODA", ts, rtol=1e-10, atol=1e-12).y.T


def agreement(found: ArrayLike, expected: np.ndarray | None) -> str:
    if expected is None:
        return "no answer: failed, stopped or too large"
    return f"the answers differ by {np.linalg.norm(found - expected) / np.linalg.norm(expected):.0e}"


def _integrate(
    rate: Callable[[np.ndarray], np.ndarray], start: np.ndarray, horizon: float, rtol: float, atol: float
) -> np.ndarray | None:
    """The value at the end, or None if the integration fails or passes one of the limits above."""
    if start.size > _MOST_UNKNOWNS:
        return None
    deadline = time.perf_counter() + _SECONDS

    def flat_rate(_: float, flat: np.ndarray) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise TimeoutError
        return rate(flat.reshape(start.shape)).ravel()

    try:
        found = solve_ivp(flat_rate, (0, horizon), start.ravel(), "LSODA", [horizon], rtol=rtol, atol=atol)
    except (TimeoutError, np.linalg.LinAlgError):
        return None
    return found.y.reshape(start.shape) if found.success else None
