import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jnzs
from jnzs import Status
from tests.finite_horizon.rollout import STEPS, Tables, assert_is_least, law_of


@pytest.mark.parametrize("seed", range(3))
def test_no_player_gains_by_changing_its_signal(seed):
    tables = Tables(seed)
    solution = tables.solve(jnzs.solve_open_loop)
    paid, signals = tables.pay(law_of(solution))
    np.testing.assert_allclose(solution.cost(tables.x0), paid, rtol=1e-11)
    assert solution.unique and "only open-loop" in repr(solution)

    def cost(player, step, size):
        return tables.pay(lambda k, _: signals[k] + (k == step) * size * np.eye(3)[player])[0][player]

    for at in itertools.product(range(3), range(STEPS)):
        assert_is_least(lambda size, at=at: cost(*at, size))


def integrators(Q, end):
    """Two players who each move one state."""
    return jnzs.solve_open_loop(
        jnzs.Model(np.zeros((2, 2)), [[1, 0], [0, 1]]), jnzs.Costs(Q, [1, 1]), [0, end], throw=False
    )


@pytest.mark.slow
def test_continuous_time_matches_shooting_until_the_costates_escape():
    Q = [np.array([[1.0, 2], [2, 4]]), np.array([[4.0, 2], [2, 1]])]
    M = np.zeros((6, 6))
    M[0, 2], M[1, 5], M[2:, :2] = -1, -1, -np.vstack(Q)
    flow = expm(M)
    np.testing.assert_allclose(
        np.vstack([P[0] for P in integrators(Q, 1.0).P]), -np.linalg.solve(flow[2:, 2:], flow[2:, :2]), rtol=1e-8
    )
    escaping = integrators(Q, 2.0)
    assert escaping.result == Status.FINITE_ESCAPE and not escaping.unique
    np.testing.assert_allclose(escaping.escape_time, 2 - np.pi / 2, rtol=1e-7)
    assert integrators([np.diag([-1.0, 0]), np.eye(2)], 2.0).result == Status.NOT_CONVEX


@pytest.mark.slow
def test_scalar_games_match_the_closed_form_with_their_derivatives():
    """With s = √(a² + q_1 + q_2), the loop is −s and P_i = q_i / (s − a). The other mode is −a."""

    def first_gain(a, q):
        solutions = jnzs.solve_open_loop(
            jnzs.Model(a[:, None, None], [1, 1]), jnzs.Costs([q[:, None, None], 4], [1, 1], target=[1, None])
        )
        return solutions.K[0].sum(), solutions

    a, q = jnp.array([-2.0, 2, 0, -2, np.nan]), jnp.array([1.0, 1, 1, -5, 1])
    slope, solutions = jax.jit(jax.grad(first_gain, has_aux=True))(a, q)
    failures = [Status.SINGULAR_OFFSETS, Status.NOT_CONVEX, Status.NOT_FINITE]
    assert solutions.result.code.tolist() == [Status.SUCCESS] * 2 + failures
    assert solutions.unique.tolist() == [True, False, False, False, False]
    np.testing.assert_allclose(np.ravel([P[:2] for P in solutions.P]), [0.2, 1, 0.8, 4])
    np.testing.assert_allclose(slope, [1 / 15, 1 / 3, 0, 0, 0])
    stable = solutions[0]
    np.testing.assert_allclose(stable.play.P[0], (1 + 0.2**2) / 6)
    # At rest, −2x + u_1 + u_2 = 0 with u_i = −q_i (x − target_i) / 2.
    np.testing.assert_allclose([stable.steady_state[0], stable.steady_input[0][0]], [1 / 9, 4 / 9])
    assert "One of many" in repr(solutions[1])


@pytest.mark.parametrize("seed", range(3))
def test_an_infinite_horizon_is_the_limit_of_long_ones(seed):
    tables = Tables(seed)
    tables.A *= 0.3
    model, costs = tables.model(0.0), tables.costs(0.0)
    stationary, long = (jnzs.solve_open_loop(model, costs, ts) for ts in (None, [0, 180]))
    for name in ("K", "offset", "P", "costate_offset"):
        np.testing.assert_allclose(getattr(stationary, name), [part[0] for part in getattr(long, name)], atol=1e-9)
    np.testing.assert_allclose(stationary.cost(tables.x0), long.cost(tables.x0), rtol=1e-9)


def test_what_needs_a_horizon_is_refused_by_name():
    model, costs = jnzs.Model(1, [1, 1]), jnzs.Costs([1, 1], [1, 1])
    with pytest.raises(ValueError, match="terminal needs a finite horizon"):
        jnzs.solve_open_loop(model, costs, terminal=[1, 1])
    with pytest.raises(ValueError, match="a function of t needs a finite horizon"):
        jnzs.solve_open_loop(lambda t: model, costs)
