import jax
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from jnzs.numerics.squaring import exponential_integral

integral_and_slope = jax.jit(lambda F, dF, T: jax.jvp(lambda F: exponential_integral(F, T), (F,), (dF,)))


@pytest.mark.parametrize(("fast", "length"), [(0, 1e-9), (0, 3.0), (1e5, 3.0)])
def test_the_integral_of_the_exponential_and_its_derivative(rng, fast, length):
    F, dF = rng.standard_normal((2, 4, 4))
    F[0, 0] -= fast
    block, change = length * np.block([[F, np.eye(4)], [np.zeros((4, 8))]]), length * np.pad(dF, (0, 4))
    S, slope = integral_and_slope(F, dF, length)
    np.testing.assert_allclose(S, expm(block)[:4, 4:], rtol=1e-8)
    np.testing.assert_allclose(slope, expm_frechet(block, change)[1][:4, 4:], rtol=1e-7)


def test_an_interval_beyond_reach_is_not_a_number():
    assert np.isnan(integral_and_slope(-np.eye(4), np.eye(4), 1e30)[0]).all()
