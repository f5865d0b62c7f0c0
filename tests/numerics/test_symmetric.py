import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jnzs.numerics.matrices import diagonal, sym
from jnzs.numerics.sylvester import Linear
from jnzs.numerics.symmetric import symmetric_stages

A, S = np.array([[0.3, 1], [0, -1e5]]), np.array([np.diag([1.0, 0]), np.diag([0, 5e9])])
SIZES = np.outer([1, 1e-5], [1, 1e-5])


class CoupledRiccati(eqx.Module):
    def rate(self, t, P):
        return 2 * sym(P @ (A - (S @ P).sum(0))) + np.diag([1.0, 0]) + sym(P @ S @ P)

    def error(self, change, P):
        root = jnp.sqrt(jnp.abs(diagonal(P)))
        return (jnp.abs(change) / root[:, :, None] / root[:, None]).max()

    def linear_part(self, t, P):
        loop = A - (S @ P).sum(0)
        return Linear(loop.T, loop)


def test_the_gradient_of_a_loss_that_is_not_symmetric(rng):
    weights = rng.standard_normal((5, 2, 2, 2)) / SIZES

    def loss(scale):
        P = scale * np.array([SIZES, SIZES / 2])
        stages, _ = symmetric_stages(CoupledRiccati(), sym, 0.0, jnp.array(0.01), P, jnp.array(1e-10))
        return jnp.sum(weights * stages)

    both = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(1.0)[1], (both(1.001)[0] - both(0.999)[0]) / 0.002, rtol=1e-5)
