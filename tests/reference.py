"""Plain NumPy and SciPy answers to test against, and the games to ask them of."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import jnzs

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@dataclass(frozen=True)
class Plain:
    """A game as NumPy arrays."""

    A: np.ndarray
    B: list
    Q: list
    R: list

    @property
    def model(self):
        return jnzs.Model(self.A, self.B)

    @property
    def costs(self):
        return jnzs.Costs(self.Q, self.R)

    def but(self, **changes):
        return replace(self, **changes)

    def loop(self, K):
        return self.A - np.hstack(self.B) @ np.vstack(K)

    def running_cost(self, i, K):
        return self.Q[i] + np.vstack(K).T @ scipy.linalg.block_diag(*self.R[i]) @ np.vstack(K)

    def evaluate(self, K):
        """Each player's value matrix under the gains K."""
        solve = scipy.linalg.solve_continuous_lyapunov
        return [solve(self.loop(K).T, -self.running_cost(i, K)) for i in range(len(self.B))]

    def improve(self, P):
        return [scipy.linalg.solve(self.R[i][i], b.T @ np.asarray(P[i])) for i, b in enumerate(self.B)]

    def best_response(self, i, K):
        """Player i's optimal gain and value against the others' gains, by SciPy's Riccati solver."""
        rest = [np.zeros(k.shape) if j == i else np.asarray(k) for j, k in enumerate(K)]
        weight = self.running_cost(i, rest)
        P = scipy.linalg.solve_continuous_are(self.loop(rest), self.B[i], (weight + weight.T) / 2, self.R[i][i])
        return scipy.linalg.solve(self.R[i][i], self.B[i].T @ P), P

    def lqr(self):
        """Stabilising gains: one controller with all the inputs and the mean state weight."""
        R = scipy.linalg.block_diag(*(self.R[i][i] for i in range(len(self.B))))
        P = scipy.linalg.solve_continuous_are(self.A, np.hstack(self.B), np.mean(self.Q, axis=0), R)
        return self.improve([P] * len(self.B))

    def nash(self, K=None, steps=1000):
        """(K, P) after at most `steps` Lyapunov iterations; sooner if rounding is all that still moves."""
        K = self.lqr() if K is None else K
        for _ in range(steps):
            P = self.evaluate(K)
            K, last = self.improve(P), K
            if error(K, last) < 1e-13:
                break
        return K, P

    def best_response_error(self, K):
        return error(K, [self.best_response(i, K)[0] for i in range(len(K))])


def error(found, expected):
    """The relative distance between two lists of arrays."""
    found, expected = (np.concatenate([np.ravel(x) for x in arrays]) for arrays in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def random_game(rng, n=4, inputs=(1, 2)):
    """A well-behaved game, by default with unequal input sizes. Prefer the default: each new shape compiles."""

    def positive(size, floor):
        root = rng.standard_normal((size, size))
        return root @ root.T / size + floor * np.eye(size)

    R = [[positive(m, 1) if i == j else positive(m, 0) / 2 for j, m in enumerate(inputs)] for i in range(len(inputs))]
    A = rng.standard_normal((n, n)) / n**0.5
    return Plain(A, [rng.standard_normal((n, m)) for m in inputs], [positive(n, 0.1) for _ in inputs], R)


def batch_of(games):
    """One Plain whose arrays have a leading batch axis."""
    each = range(len(games[0].B))
    return Plain(
        np.array([game.A for game in games]),
        [np.array([game.B[i] for game in games]) for i in each],
        [np.array([game.Q[i] for game in games]) for i in each],
        [[np.array([game.R[i][j] for game in games]) for j in each] for i in each],
    )


def exact_data(game, rng, interval=0.1, columns=30):
    """Data matrices that obey the plant exactly, from one trajectory under held inputs."""
    n, B = len(game.A), np.hstack(game.B)
    F = np.vstack([np.hstack([game.A, B]), np.zeros((B.shape[1], n + B.shape[1]))])
    integral = scipy.linalg.expm(interval * np.block([[F, np.eye(len(F))], [0 * F, 0 * F]]))[: len(F), len(F) :]
    state, areas = rng.standard_normal(n), []
    for held in rng.uniform(-1, 1, (columns, B.shape[1])):
        areas.append(integral @ np.concatenate([state, held]))
        state = state + F[:n] @ areas[-1]
    Z = np.transpose(areas)
    x, *u = np.split(Z, np.cumsum([n] + [b.shape[1] for b in game.B[:-1]]))
    return jnzs.Data(F[:n] @ Z, x, u)


def read_case(name):
    """The JSON record of a shared case. Skips the test where the cases are absent."""
    if not (CASES / name).exists():
        pytest.skip(f"{name} is not shipped with jnzs, and there is no copy in ../shared/cases")
    return json.loads((CASES / name).read_text())


def case_game(record):
    B, Q = ([np.asarray(matrix, float) for matrix in record[key]] for key in "BQ")
    return Plain(np.asarray(record["A"], float), B, Q, [[np.asarray(r, float) for r in row] for row in record["R"]])
