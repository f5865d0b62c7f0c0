"""Affine games in NumPy, on the state (x, 1), to test offsets from their definitions."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import jnzs
from tests.reference import random_game

DISCOUNT = 0.4


@dataclass(frozen=True)
class Affine:
    """A discounted game with every kind of term. Player i pays z'forms[i]z, where z = (x, 1, u)."""

    model: jnzs.Model
    costs: jnzs.Costs
    A: np.ndarray  # With the discount folded in, which makes the constant state stable.
    B: np.ndarray
    forms: np.ndarray
    discrete: bool

    def value(self, law):
        """Each player's value matrix of u = −law (x, 1)."""
        T, loop = np.vstack([np.eye(len(self.A)), -law]), self.A - self.B @ law
        if self.discrete:
            return np.array([scipy.linalg.solve_discrete_lyapunov(loop.T, T.T @ F @ T) for F in self.forms])
        return np.array([scipy.linalg.solve_continuous_lyapunov(loop.T, -T.T @ F @ T) for F in self.forms])

    def best_reply(self, form, law, own, Y=None):
        """The law after the inputs `own` are chosen anew to minimise `form`, while all inputs move along Y."""
        n = len(self.A)
        Y = np.eye(len(law))[:, own] if Y is None else Y
        others = law - Y @ law[own]
        T = np.block([[np.eye(n), np.zeros((n, Y.shape[1]))], [-others, Y]])
        F = T.T @ form @ T
        F = (F + F.T) / 2
        A, B, Q, N, R = self.A - self.B @ others, self.B @ Y, F[:n, :n], F[:n, n:], F[n:, n:]
        if self.discrete:
            P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
            return others + Y @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
        return others + Y @ np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)


OWN = [[0], [1, 2]]  # Each player's inputs in `affine_game`.


def affine_game(rng, dt=None):
    game, n, m = random_game(rng), 4, 3
    A = game.A - 1.5 * np.eye(n)
    A, B = (A, np.hstack(game.B)) if dt is None else (np.eye(n) + dt * A, dt * np.hstack(game.B))
    drift, target, linear = rng.normal(size=n), rng.normal(size=(2, n)), rng.normal(size=(2, n))
    nominal, on_inputs, constant = rng.normal(size=m), rng.normal(size=(2, m)), 9 + rng.normal(size=2)
    N = 0.1 * rng.normal(size=(2, n, m))

    forms = []
    for i in range(2):
        F = np.block([[game.Q[i], N[i]], [N[i].T, scipy.linalg.block_diag(*game.R[i])]])
        shift = np.insert(np.eye(n + m), n, -np.r_[target[i], nominal], 1)
        rest = np.outer(np.r_[linear[i], constant[i] / 2, on_inputs[i]], np.eye(n + 1 + m)[n])
        forms.append(shift.T @ F @ shift + rest + rest.T)
    costs = jnzs.Costs(
        game.Q,
        game.R,
        [np.split(row, [1], 1) for row in N],
        DISCOUNT,
        target=target,
        linear=linear,
        input_linear=[np.split(row, [1]) for row in on_inputs],
        nominal_input=np.split(nominal, [1]),
        constant=constant,
    )
    model = jnzs.Model(A, B, dt=dt, drift=drift, inputs=[1, 2])
    A, B = np.vstack([np.c_[A, drift], np.eye(n + 1)[n] * (dt is not None)]), np.vstack([B, np.zeros(m)])
    if dt is None:
        return Affine(model, costs, A - DISCOUNT / 2 * np.eye(n + 1), B, np.array(forms), False)
    shrink = np.exp(-DISCOUNT * dt / 2)
    return Affine(model, costs, shrink * A, shrink * B, np.array(forms), True)


def law_of(solution):
    """[K, k]."""
    return np.c_[np.vstack(solution.K), np.concatenate(solution.offset)]
