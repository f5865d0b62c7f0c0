"""Drift, targets and linear terms on an infinite horizon."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnzs
from tests.affine import OWN, affine_game, law_of
from tests.reference import error


def tug_of_war(A=0.0, Q=1.0, target=(1.0, -1.0), discount=0.0, **options):
    """One state and two players. The discount is always given, so that all these games share a program."""
    return jnzs.solve(jnzs.Model(A, [1, 1]), jnzs.Costs([Q, Q], [1, 1], discount=discount, target=target), **options)


@pytest.mark.parametrize("seed", range(3))
def test_no_player_gains_by_another_affine_law(seed):
    rng = np.random.default_rng(seed)
    game, x0 = affine_game(rng), np.r_[rng.normal(size=4), 1]
    solution = jnzs.solve(game.model, game.costs)
    law = law_of(solution)
    for form, own in zip(game.forms, OWN, strict=True):
        assert error(game.best_reply(form, law, own), law) < 1e-8
    np.testing.assert_allclose(solution.cost(x0[:4]), game.value(law) @ x0 @ x0, 1e-8)
    np.testing.assert_allclose(solution.cost(), np.trace(game.value(law), axis1=1, axis2=2), 1e-8)

    rest = np.r_[solution.steady_state, 1, np.concatenate(solution.steady_input)]
    np.testing.assert_allclose(rest[5:], -law @ rest[:5])
    np.testing.assert_allclose(solution.cost_rate, game.forms @ rest @ rest)
    loop = jnzs.closed_loop(game.model, solution)
    np.testing.assert_allclose(loop.A @ solution.steady_state + loop.drift, 0, atol=1e-12)


def test_a_leader_is_best_against_the_reaction_and_a_follower_against_the_law(rng):
    game = affine_game(rng, dt=0.3)
    solution = jnzs.solve(game.model, game.costs, leader=1)
    law = law_of(solution)
    assert error(game.best_reply(game.forms[0], law, OWN[0]), law) < 1e-8
    assert error(game.best_reply(game.forms[1], law, OWN[1], np.vstack(solution.reaction)), law) < 1e-8
    assert error(game.best_reply(game.forms[1], law, OWN[1]), law) > 1e-3
    G = game.forms[0, 5:, 5:] + game.B.T @ game.value(law)[0] @ game.B
    np.testing.assert_allclose(solution.reaction[0], -G[:1, 1:] / G[0, 0])
    np.testing.assert_allclose(solution.cost(np.zeros(4)), game.value(law)[:, 4, 4], 1e-8)
    assert "reaction[0]" in repr(solution) and "steady_state" in repr(solution)


def test_without_a_discount_the_cost_is_a_rate():
    opposed = tug_of_war()
    np.testing.assert_allclose(np.ravel(opposed.steady_input), [3**0.5, -(3**0.5)])
    np.testing.assert_allclose(opposed.cost_rate, 4)
    assert np.isposinf(opposed.cost(0.0)).all()
    np.testing.assert_allclose(tug_of_war(A=-1.0, target=(1.0, 1.0)).steady_state, 0.6)

    agreed = tug_of_war(target=(0.7, 0.7))
    assert not agreed.cost_rate.any()
    np.testing.assert_allclose(agreed.cost(2.7), 4 / 3**0.5)


def test_a_discounted_loop_need_not_settle():
    solution = tug_of_war(A=1.0, Q=0.01, discount=4.0)
    assert np.isnan(solution.steady_state).all() and np.isfinite(solution.cost(1.0)).all()
    assert "no steady state" in repr(solution)


def test_what_has_no_offsets_is_named():
    singular = tug_of_war(A=3.0, Q=2.0, discount=1.0, K0=[2, 2], throw=False)
    assert singular.result == jnzs.Status.SINGULAR_OFFSETS and not np.any(singular.offset)
    nearby = tug_of_war(A=3.0, Q=2.01, discount=1.0, K0=[2, 2])
    np.testing.assert_allclose(np.ravel(nearby.offset), [-1408, 1408], atol=1)
    assert tug_of_war(target=(np.nan, 1.0), throw=False).result == jnzs.Status.NOT_FINITE
    assert tug_of_war(discount=-0.1, throw=False).result == jnzs.Status.NO_SOLUTION


@pytest.mark.slow
def test_the_gradient_of_a_batch_with_a_failed_game_matches_finite_differences(rng):
    game, direction = affine_game(rng), rng.normal(size=(4, 4))

    def loss(s, solve, poison):
        model = dataclasses.replace(game.model, A=game.model.A + s * direction, drift=game.model.drift + s + poison)
        solution = solve(model, dataclasses.replace(game.costs, discount=0.4 + s))
        parts = solution.K[0], solution.offset[1], solution.steady_state, solution.cost_rate, solution.cost(np.ones(4))
        return sum(jnp.sum(part) for part in parts)

    slope = jax.grad(loss)(0.0, jnzs.solve_batch, np.array([[0], [np.nan]]))
    np.testing.assert_allclose(slope, (loss(1e-5, jnzs.solve, 0) - loss(-1e-5, jnzs.solve, 0)) / 2e-5, 1e-6)
