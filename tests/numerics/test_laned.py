import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

from jnzs.laned.batching import in_blocks, merge_vmap
from jnzs.laned.inverse import cholesky, inverse, is_definite
from jnzs.laned.krylov import minimise_residual
from jnzs.laned.lanes import lane_product
from jnzs.laned.layout import Layout
from jnzs.laned.least_squares import least_squares
from jnzs.laned.lyapunov import solve_lyapunov
from jnzs.laned.riccati import solve_riccati

each_layout = pytest.mark.parametrize("la", [Layout("last"), Layout("first", library=True)], ids=str)


def run(la, kernel, *arrays):
    return jax.jit(lambda *xs: jax.tree.map(la.unpack, kernel(la, *map(la.pack, xs))))(*arrays)


@each_layout
@pytest.mark.parametrize("discrete", [False, True])
def test_lyapunov_and_riccati_match_scipy(rng, la, discrete):
    A, B = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4, 2))
    S, Q = B @ B.mT, np.broadcast_to(np.eye(4), A.shape)

    def both(la, A, S, Q):
        P, converged = solve_riccati(la, A, S, Q, discrete, 1e-16)
        loop = la.mm(inverse(la, la.eye(A) + la.mm(S, P)), A) if discrete else A - la.mm(S, P)
        X, stable = solve_lyapunov(la, loop, Q, discrete)
        return P, loop, X, converged & stable & ~solve_lyapunov(la, A + 9 * Q, Q, discrete)[1]

    P, loop, X, flags = run(la, both, A, S, Q)
    assert flags.all()
    riccati = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    for k in range(3):
        np.testing.assert_allclose(P[k], riccati(A[k], B[k], Q[k], np.eye(2)), rtol=1e-8)
        if discrete:
            np.testing.assert_allclose(X[k], scipy.linalg.solve_discrete_lyapunov(loop[k].T, Q[k]), rtol=1e-9)
        else:
            np.testing.assert_allclose(X[k], scipy.linalg.solve_continuous_lyapunov(loop[k].T, -Q[k]), rtol=1e-9)


@each_layout
def test_definiteness_ignores_diagonal_scaling_but_not_rounding(la):
    matrices = np.array([[[1e-20, 0.5], [0.5, 1e20]], [[1, 1], [1, 1 + 4e-16]], [[1, 2], [2, 1]], [[0, 0], [0, 1]]])
    assert run(la, is_definite, matrices).ravel().tolist() == [True, False, False, False]


def test_cholesky_of_a_stack_and_its_derivatives(rng):
    roots = rng.normal(size=(2, 3, 4, 6))
    factors = jax.jit(jax.vmap(lambda root: cholesky(root @ root.mT)))
    np.testing.assert_allclose(factors(roots), np.linalg.cholesky(roots @ roots.mT), rtol=1e-10)
    check_grads(factors, (roots,), 2, eps=1e-6)


@each_layout
def test_least_squares_and_rank(rng, la):
    Z, Y = rng.normal(size=(2, 4, 9)), rng.normal(size=(2, 3, 9))
    Z[1, 2] = Z[1, 0] - 3 * Z[1, 1]
    fit = run(la, least_squares, Z, Y)
    np.testing.assert_allclose(fit.coefficients[0], np.linalg.lstsq(Z[0].T, Y[0].T)[0].T, rtol=1e-10)
    assert fit.rank.ravel().tolist() == [4, 3]


def test_krylov_survives_complete_stagnation():
    la, b = Layout(), jnp.zeros((1, 5, 1)).at[0, 0].set(1)
    x, left = minimise_residual(la, lambda x: jnp.roll(x, 1, 1), b, 1e-12, 5, 5)
    np.testing.assert_allclose(x, jnp.roll(b, -1, 1), atol=1e-12)
    assert left < 1e-12


def test_lane_product_under_every_transformation(rng):
    a, b = rng.normal(size=(2, 3, 4, 5)), rng.normal(size=(4, 2, 5))
    expected = np.einsum("sikl,kjl->sijl", a, b)
    np.testing.assert_allclose(lane_product(a, b), expected)
    np.testing.assert_allclose(jax.vmap(lane_product, (0, None))(a, b), expected)
    check_grads(jax.jit(lane_product), (a, b), order=2)


@pytest.mark.parametrize("count", [64, 65, 150])
def test_blocks_cover_any_batch_length(count):
    x = jnp.arange(count)
    np.testing.assert_array_equal(in_blocks(lambda pair: pair[0] + pair[1], 64)((x, jnp.ones(1, int))), x + 1)


def test_nested_vmaps_become_one_batch():
    kernel = merge_vmap(lambda pair: pair[0] * pair[1] + 100 * max(map(len, pair)))
    product = jax.vmap(jax.vmap(lambda a, b: kernel((a[None], b[None]))[0], (None, 0)), (0, None))
    np.testing.assert_array_equal(product(jnp.arange(2), jnp.arange(3)), np.outer(range(2), range(3)) + 600)
