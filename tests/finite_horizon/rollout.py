"""A seeded discrete-time game with every kind of term, all changing with time, and its costs from their definition."""

import jax.numpy as jnp
import numpy as np

import jnzs

STEPS, DT, DISCOUNT = 4, 0.3, 0.2
TS = DT * np.arange(STEPS + 1)


class Tables:
    """Two states, and three players with one input each."""

    def __init__(self, seed):
        draw = np.random.default_rng(seed).standard_normal
        roots = draw((STEPS + 1, 3, 5, 5))
        self.form = 0.1 * roots @ roots.mT + np.eye(5)
        self.A, self.B, self.drift = draw((STEPS, 2, 2)), draw((STEPS, 2, 3)), draw((STEPS, 2))
        self.target, self.linear, self.x0 = draw((STEPS + 1, 3, 2)), draw((STEPS, 3, 5)), draw(2)

    def model(self, t):
        A, B, drift = (jnp.asarray(table)[self._row(t)] for table in (self.A, self.B, self.drift))
        return jnzs.Model(A, list(B.T), dt=DT, drift=drift)

    def costs(self, t):
        form, target, linear = (jnp.asarray(table)[self._row(t)] for table in (self.form, self.target, self.linear))
        inputs = range(2, 5)
        return jnzs.Costs(
            [own[:2, :2] for own in form],
            [[own[j, j] for j in inputs] for own in form],
            [[own[:2, j] for j in inputs] for own in form],
            DISCOUNT,
            [[[own[j, k] if j < k else None for k in inputs] for j in inputs] for own in form],
            target=list(target),
            linear=list(linear[:, :2]),
            input_linear=[list(own[2:]) for own in linear],
        )

    def solve(self, solver, **options):
        terminal = list(self.form[-1, :, :2, :2])
        return solver(self.model, self.costs, TS, terminal, terminal_target=list(self.target[-1]), **options)

    def pay(self, inputs_at):
        """Each player's cost from x0 when the inputs at step k are inputs_at(k, x), and those inputs."""
        x, total, inputs = self.x0, np.zeros(3), []
        for k in range(STEPS):
            inputs.append(inputs_at(k, x))
            z = np.concatenate([x, inputs[k]])
            error = z - np.pad(self.target[k], ((0, 0), (0, 3)))
            running = np.einsum("ij,ijk,ik->i", error, self.form[k], error) + 2 * self.linear[k] @ z
            total += np.exp(-DISCOUNT * TS[k]) * running
            x = self.A[k] @ x + self.B[k] @ inputs[k] + self.drift[k]
        error = x - self.target[-1]
        last = np.einsum("ij,ijk,ik->i", error, self.form[-1, :, :2, :2], error)
        return total + np.exp(-DISCOUNT * TS[-1]) * last, np.array(inputs)

    @staticmethod
    def _row(t):
        return jnp.round(t / DT).astype(int)


def law_of(solution):
    K, offset = np.concatenate(solution.K, 1), np.concatenate(solution.offset, 1)
    return lambda k, x: -K[k] @ x - offset[k]


def assert_is_least(cost):
    """A quadratic function of one number has a strict minimum at zero."""
    assert cost(1) > cost(0)
    np.testing.assert_allclose(cost(1), cost(-1), rtol=1e-10)
