import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jnzs.numerics.transition import Loop
from jnzs.numerics.varying_transition import varying_transition

TIMES, LENGTH = np.linspace(0, 1, 6), 0.1
W, WEIGHT = np.diag([1.0, 2.0]), np.array([[[1.0, 0.5], [0.5, 3.0]]])


def drift(t, fast, xp=np):
    """A slow state, and a fast actuator whose gain changes."""
    return xp.array([[0.3 - t, 1], [-fast * xp.exp(t), -fast]])


@jax.jit
def transition(fast):
    loops = jax.vmap(lambda t: Loop(drift(t, fast, jnp), W, WEIGHT, 0.5 + t))(LENGTH * TIMES)
    return varying_transition(loops, TIMES, jnp.asarray(LENGTH))[0]


@pytest.mark.parametrize("fast", [1.0, 1e2, 1e6])
def test_a_varying_loop_of_any_stiffness(fast):
    def rate(t, flat):
        (Phi, Sigma, _), A = flat[1:].reshape(3, 2, 2), drift(t, fast)
        weight = np.exp(-0.5 * t - t * t / 2) * WEIGHT[0]
        return np.append(np.sum(weight * Sigma), [A @ Phi, A @ Sigma + Sigma @ A.T + W, Phi.T @ weight @ Phi])

    start = np.concatenate([[0], np.eye(2).ravel(), np.zeros(8)])
    end = solve_ivp(rate, (0, LENGTH), start, "LSODA", rtol=1e-11, atol=1e-14).y[:, -1]
    found = transition(fast)
    np.testing.assert_allclose([found.matrix, found.covariance, found.value[0]], end[1:].reshape(3, 2, 2), atol=1e-9)
    np.testing.assert_allclose(found.noise_cost, end[0], rtol=1e-8)
