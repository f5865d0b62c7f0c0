"""Sampled logs of a known plant, made with SciPy."""

import numpy as np
import scipy.linalg

from tests.reference import error, random_game

UNSTABLE = random_game(np.random.default_rng(1))
STABLE = UNSTABLE.but(A=UNSTABLE.A - (np.linalg.eigvals(UNSTABLE.A).real.max() + 0.5) * np.eye(4))
CONTROLLER = np.vstack(UNSTABLE.lqr())


def flow(game, h):
    """[Φ, Γ] with x⁺ = Φx + Γu under a held input."""
    plant = np.hstack([game.A, *game.B])
    return scipy.linalg.expm(h * np.pad(plant, ((0, plant.shape[1] - len(plant)), (0, 0))))[: len(plant)]


def record(game, rng, rows, h=0.02, hold=10, noise=0.0, size=1.0, K=None, own_sensor=False, actuator=None):
    """(t, x, u). `h` is one step or one per row; `actuator` maps the inputs so far to the one applied."""
    n, m = np.hstack(game.B).shape
    h = np.broadcast_to(h, rows)
    flows = {step: flow(game, step) for step in np.unique(h)}
    u = np.repeat(size * rng.uniform(-1, 1, (rows, m)), hold, 0)[:rows]
    errors, x = noise * rng.standard_normal((rows, n)), np.empty((rows + 1, n))
    x[0] = rng.standard_normal(n) / 3
    for k in range(rows):
        if K is not None:
            u[k] -= K @ (x[k] if own_sensor else x[k] + errors[k])
        x[k + 1] = flows[h[k]] @ np.concatenate([x[k], u[k] if actuator is None else actuator(u[: k + 1])])
    return np.cumsum(h) - h, x[:-1] + errors, by_player(game, u)


def late(samples):
    """An `actuator` that applies each input so many samples late: one number, or one per input."""

    def actuator(u):
        rows = len(u) - 1 - np.broadcast_to(samples, u.shape[1])
        return np.where(rows >= 0, u[np.maximum(rows, 0), np.arange(u.shape[1])], 0)

    return actuator


def by_player(game, u):
    return np.hsplit(u, np.cumsum([b.shape[1] for b in game.B[:-1]]))


def rows_of(log, rows):
    t, x, u = log
    return t[rows], x[rows], [entry[rows] for entry in u]


def fitted(data):
    """[A, B] by NumPy's least squares; [A − I, B] in discrete time."""
    z = np.vstack([data.x, *data.u])
    size = np.linalg.norm(z, axis=1)
    return np.linalg.lstsq(z.T / size, np.transpose(data.delta_x), rcond=None)[0].T / size


def plant_error(data, game):
    return error([fitted(data)], [np.hstack([game.A, *game.B])])
