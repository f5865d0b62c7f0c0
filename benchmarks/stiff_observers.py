"""Observers and finite-horizon paths on stiff plants beside LSODA, and observers on the real plants.

The real plants are not shipped. They are read from the folder that JNZS_CASES names, if there is one.
"""

import json
import os
import time
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jnzs
from benchmarks.harness import Row, timed

_HORIZON = 10.0
_TS = np.linspace(0, _HORIZON, 11)
_RIDGE = 1e-10  # On E[x̂x̂'], in the baseline.
_BASELINE_RATES = 40_000  # The evaluations after which LSODA is stopped.
_MAX_STEPS = 20_000  # Between two times, on a real plant.
_TIME_CONSTANTS = 3  # The horizon for a real plant, in those of its loop's slowest mode; but at most _HORIZON.


class _Stopped(Exception):
    pass


def spring(fast: float) -> tuple[jnzs.Model, jnzs.Costs]:
    """A damped spring with a first-order actuator per player. One sees and weighs the position, one the speed."""
    A = np.array([[0, 1, 0, 0], [-1, -0.2, 1, 0.5], [0, 0, -fast, 0], [0, 0, 0, -fast]])
    I = np.eye(4)
    return jnzs.Model(A, fast * I[2:, :, None], I[:2, None]), jnzs.Costs([np.diag(I[0]), np.diag(I[1])], [1, 1])


def lsoda_moments(model: jnzs.Model, K: tuple, noise: jnzs.Noise) -> np.ndarray:
    """M at the end of the horizon, for two players. NaN if LSODA fails or has to be stopped."""
    n, A, W = model.states, np.asarray(model.A), np.asarray(noise.W)
    BK = [np.asarray(B @ gain) for B, gain in zip(model.B, K, strict=True)]
    C = [np.linalg.solve(np.linalg.cholesky(V), C) for C, V in zip(model.C or (), noise.V or (), strict=True)]
    x, *errors = (slice(k * n, (k + 1) * n) for k in range(3))
    Ac, inputs, calls = A - sum(BK), np.tile(np.hstack([0 * A, *BK]), (3, 1)), iter(range(_BASELINE_RATES))

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        if next(calls, None) is None:
            raise _Stopped
        M, drift, forcing = flat.reshape(3 * n, 3 * n), inputs.copy(), np.tile(W, (3, 3))
        M = (M + M.T) / 2
        drift[x, x] = Ac
        for i, (own, other) in enumerate([errors, errors[::-1]]):
            G = np.linalg.solve((M[x, x] - M[x, own] + _RIDGE * np.eye(n)).T, (M[other, x] - M[other, own]).T).T
            BKG, L = BK[1 - i] @ G, M[own, own] @ C[i].T
            drift[own, x] = -BKG
            drift[own, own] += Ac + BKG - L @ C[i]
            forcing[own, own] += L @ L.T
        return (drift @ M + M @ drift.T + forcing).ravel()

    start = np.tile(noise.covariance, (3, 3))
    start[x, x] += np.outer(noise.mean, noise.mean)
    try:
        found = solve_ivp(rate, (0, _HORIZON), start.ravel(), "LSODA", rtol=1e-8, atol=1e-14)
    except _Stopped:
        return np.nan * start
    return found.y[:, -1].reshape(start.shape) if found.success else np.nan * start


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


def _distance(found: np.ndarray, expected: np.ndarray) -> str:
    if np.isnan(expected).any():
        return "failed or was stopped"
    return f"the answers differ by {np.linalg.norm(found - expected) / np.linalg.norm(expected):.0e}"


def design_rows(fast: float, V: float) -> list[Row]:
    case, (model, costs) = f"observers, actuators at {fast:g}, sensor noise {V:g}", spring(fast)
    solution, noise = jnzs.solve(model, costs), jnzs.Noise(1e-2 * np.eye(4), [V, V], np.ones(4), np.eye(4))
    ours = timed(lambda: jnzs.design_observers(model, solution, noise, _TS, stiff=True), 1)
    theirs = timed(lambda: lsoda_moments(model, solution.K, noise), 0)
    return [
        Row(case, "SciPy, LSODA", theirs.seconds, "s", _distance(ours.result.M[-1], theirs.result)),
        Row(case, "jnzs.design_observers", ours.seconds, "s", f"first call {ours.first:.1f} s"),
    ]


def path_rows(fast: float, times: int) -> list[Row]:
    case, (model, costs) = f"finite-horizon path, actuators at {fast:g}, {times} times", spring(fast)
    solution, ts, x0 = jnzs.solve_finite(model, costs, _TS), np.linspace(0, _HORIZON, times), np.ones(4)
    ours = timed(lambda: jnzs.simulate(model, solution, ts, x0, stiff=True))
    theirs = timed(lambda: lsoda_path(model, costs, ts, x0))
    return [
        Row(case, "SciPy, LSODA", theirs.seconds, "s", _distance(ours.result.x, theirs.result)),
        Row(case, "jnzs.simulate", ours.seconds, "s", f"first call {ours.first:.1f} s"),
    ]


def plant_row(path: Path) -> Row:
    """All players measure every state, with noise. The sets say nothing about sensors, so that is our choice."""
    record = json.loads(path.read_text())
    I = np.eye(len(record["A"]))
    model = jnzs.Model(record["A"], record["B"], I)
    solution = jnzs.solve(model, jnzs.Costs(record["Q"], record["R"]), throw=False)
    poles = np.linalg.eigvals(np.asarray(model.A) - np.hstack(model.B) @ np.vstack(solution.K))
    ts = _TS * min(1, _TIME_CONSTANTS / np.abs(poles.real).min() / _HORIZON)
    case = f"{path.stem}, {len(I)} states, fastest pole × horizon {np.abs(poles).max() * ts[-1]:.0e}"
    noise, start = jnzs.Noise(1e-2 * I, [1e-2 * I] * model.players, covariance=I), time.perf_counter()
    try:
        design = timed(lambda: jnzs.design_observers(model, solution, noise, ts, max_steps=_MAX_STEPS), 1)
    except jnzs.SolveError as error:
        note = f"{error.status.name if error.status else error} after {time.perf_counter() - start:.0f} s"
        return Row(case, "jnzs.design_observers", np.nan, "s", note)
    return Row(case, "jnzs.design_observers", design.seconds, "s", f"first call {design.first:.1f} s")


def run(quick: bool) -> list[Row]:
    if quick:
        return design_rows(3.0, 1e-10)
    settings = [(3.0, 1e-2), (3.0, 1e-6), (3.0, 1e-10), (1e3, 1e-2), (1e5, 1e-2), (1e6, 1e-2)]
    rows = [row for fast, V in settings for row in design_rows(fast, V)]
    rows += [row for times in (11, 201) for fast in (1e3, 1e5, 1e7) for row in path_rows(fast, times)]
    if "JNZS_CASES" in os.environ:
        for path in sorted(Path(os.environ["JNZS_CASES"], "plants").glob("*.json")):
            rows.append(plant_row(path))
            jax.clear_caches()
    return rows
