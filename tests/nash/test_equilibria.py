import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import jnzs
from jnzs.game.stacked import stack_game
from jnzs.nash.scalar import scalar_candidates
from tests.reference import error, random_game


def values(solutions):
    return sorted(np.round(np.ravel(solution.P), 7).tolist() for solution in solutions)


def test_a_scalar_game_with_three_equilibria():
    found = jnzs.equilibria(jnzs.Model(3, [2, 2]), jnzs.Costs([2, 2], [1, 1]))
    middle = (3 + np.sqrt(33)) / 12
    np.testing.assert_allclose(values(found), [[0.5, 1], [middle, middle], [1, 0.5]], atol=1e-7)
    assert found.complete
    assert "no other" in repr(found)
    np.testing.assert_allclose(found[0].cost(), [middle, middle])


def test_a_scalar_game_without_equilibrium():
    found = jnzs.equilibria(jnzs.Model(-1, [1, 1]), jnzs.Costs([-4, -4], [1, 1]))
    assert found == []
    assert found.complete


@pytest.mark.parametrize("seed", range(6))
def test_enumeration_matches_a_scan_over_the_closed_loop_pole(seed):
    # Without cross weights and with b = r = 1, the gains are λ ± √(λ² − q_i) and add up to a + λ.
    rng = np.random.default_rng(seed)
    a, q = rng.uniform(-2, 12), rng.uniform(-1, 4, 4)
    grid = np.sqrt(max(q.max(), 0)) + np.logspace(-9, 3, 4000)
    expected = []
    for signs in itertools.product((-1, 1), repeat=4):

        def gains(pole, signs=signs):
            return np.c_[pole] + signs * np.sqrt(np.c_[pole] ** 2 - q)

        def excess(pole):
            return (gains(np.atleast_1d(pole)).sum(1) - a - pole).squeeze()

        for k in np.flatnonzero(np.diff(np.sign(excess(grid)))):
            expected.append(gains([scipy.optimize.brentq(excess, grid[k], grid[k + 1], xtol=1e-14)])[0])
    candidates, complete = scalar_candidates(stack_game(jnzs.Model(a, [1] * 4), jnzs.Costs(list(q), [1] * 4)))
    assert complete
    np.testing.assert_allclose(
        sorted(candidates[..., 0].round(8).tolist()), sorted(np.round(expected, 8).tolist()), atol=1e-7
    )


def test_enumeration_in_discrete_time_with_cross_weights():
    a, q, r = 3.0, [0.2, 0.25], [[1.0, 0.02], [0.01, 1.0]]

    def conditions(k):
        loop = a - k.sum()
        return np.diag(r) * k * (1 - loop**2) - loop * (q + np.dot(r, k**2))

    runs = (
        scipy.optimize.root(conditions, start, tol=1e-13) for start in itertools.product(np.linspace(0, 3, 9), repeat=2)
    )
    expected = {tuple(run.x.round(7)) for run in runs if np.abs(run.fun).max() < 1e-10 and abs(a - run.x.sum()) < 1}
    candidates, complete = scalar_candidates(stack_game(jnzs.Model(a, [1, 1], dt=1), jnzs.Costs(q, r)))
    assert complete
    assert len(expected) == 3
    np.testing.assert_allclose(sorted(candidates[..., 0].tolist()), sorted(expected), atol=1e-6)


@pytest.mark.slow
def test_the_search_finds_every_combination_for_two_separate_scalar_games():
    model = jnzs.Model(np.diag([3, 4]), [2 * np.eye(2)] * 2)
    found = jnzs.equilibria(model, jnzs.Costs([2 * np.eye(2)] * 2, [np.eye(2)] * 2), key=jax.random.key(1))
    assert not found.complete
    assert "may be incomplete" in repr(found)
    assert sum(abs(solution.P[0][0, 1]) + abs(solution.P[1][0, 1]) < 1e-7 for solution in found) == 9


def test_bad_input_is_not_an_empty_list():
    with pytest.raises(jnzs.SolveError, match="NaN"):
        jnzs.equilibria(jnzs.Model(np.nan, [2, 2]), jnzs.Costs([2, 2], [1, 1]))


def test_nash_gap_is_the_saving_from_scipys_best_response(rng):
    game, x0 = random_game(rng), rng.normal(size=4)
    K = game.lqr()
    savings = [P - game.best_response(i, K)[1] for i, P in enumerate(game.evaluate(K))]
    assert error(jnzs.nash_gap(game.model, game.costs, K), np.trace(savings, axis1=1, axis2=2)) < 1e-8
    assert error(jnzs.nash_gap(game.model, game.costs, K, x0), x0 @ savings @ x0) < 1e-8
    assert jnzs.nash_gap(game.model, game.costs, game.nash()[0]).max() < 1e-18


def test_nash_gap_of_bad_gains(rng):
    game = random_game(rng)
    assert np.isposinf(jnzs.nash_gap(game.model, game.costs, [-k for k in game.lqr()])).all()
    greedy = game.but(Q=[-1e3 * game.Q[0], game.Q[1]])
    assert np.isposinf(jnzs.nash_gap(greedy.model, greedy.costs, game.lqr())).tolist() == [True, False]
    with pytest.raises(jnzs.SolveError, match="NaN"):
        jnzs.nash_gap(game.model, game.costs, [np.nan * k for k in game.lqr()])


def test_players_of_very_different_strength():
    found = jnzs.equilibria(jnzs.Model(1300, [100, 1e-3]), jnzs.Costs([0, 100], [100, 100]))
    moves = sorted([100 * s.K[0].item(), 1e-3 * s.K[1].item()] for s in found)
    np.testing.assert_allclose(moves, [[0, 2600], [2600 / 3, 2600 / 3], [2600, 0]], atol=1e-5)


def test_a_triple_root_is_listed_once():
    (only,) = jnzs.equilibria(jnzs.Model(1, [1, 1]), jnzs.Costs([1, 1], [1, 1]))
    np.testing.assert_allclose(np.ravel(only.K), 1, rtol=1e-3)
