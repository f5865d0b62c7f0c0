import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jnzs
from jnzs.plot.pareto import pareto_front as plot_front
from tests.affine import affine_game, law_of
from tests.reference import error, random_game


def team_optimum(game, weights):
    Q = sum(w * q for w, q in zip(weights, game.Q, strict=True))
    R = sum(w * scipy.linalg.block_diag(*row) for w, row in zip(weights, game.R, strict=True))
    B = np.hstack(game.B)
    K = np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(game.A, B, Q, R))
    return np.split(K, [game.B[0].shape[1]])


def traces(game, K):
    return np.array([np.trace(P) for P in game.evaluate(K)])


@pytest.mark.parametrize("seed", range(5))
def test_gains_and_own_values_match_scipy(seed):
    rng = np.random.default_rng(seed)
    game, weights = random_game(rng), 10 ** rng.uniform(-2, 2, 2)
    solution, K = jnzs.solve_cooperative(game.model, game.costs, weights), team_optimum(game, weights)
    assert solution.success
    assert error(solution.K, K) < 1e-9
    assert error(solution.P, game.evaluate(K)) < 1e-9


def test_other_units_change_nothing(rng):
    game, unit = random_game(rng), np.array([1e-4, 1, 1e4, 30])
    other = game.but(
        A=1e3 * unit[:, None] * game.A / unit,
        B=[1e3 * unit[:, None] * b for b in game.B],
        Q=[q / np.outer(unit, unit) for q in game.Q],
    )
    solution = jnzs.solve_cooperative(other.model, other.costs)
    assert error([1e3 * P * np.outer(unit, unit) for P in solution.P], game.evaluate(team_optimum(game, [1, 1]))) < 1e-8


def test_discrete_time_from_data_with_discount_and_all_cross_terms(rng):
    game, dt, rate, weights = random_game(rng), 0.1, 0.4, [0.3, 0.7]
    B = np.hstack(game.B)
    x, u = rng.standard_normal((4, 20)), rng.standard_normal((3, 20))
    data = jnzs.Data(game.A @ x + B @ u - x, x, [u[:1], u[1:]], dt=dt)
    N, pair = 0.1 * rng.standard_normal((2, 4, 3)), 0.1 * rng.standard_normal((1, 2))
    cross = [[n[:, :1], n[:, 1:]] for n in N]
    costs = jnzs.Costs(game.Q, game.R, cross, rate, [[[None, pair], None], None])
    solution = jnzs.solve_cooperative(data, costs, weights)

    R = np.array([scipy.linalg.block_diag(*row) for row in game.R])
    R[0, :1, 1:], R[0, 1:, :1] = pair, pair.T
    A, B = np.exp(-rate * dt / 2) * game.A, np.exp(-rate * dt / 2) * B
    Qw, Rw, Nw = (np.tensordot(weights, stack, 1) for stack in (game.Q, R, N))
    P = scipy.linalg.solve_discrete_are(A, B, Qw, Rw, s=Nw)
    K = np.linalg.solve(Rw + B.T @ P @ B, B.T @ P @ A + Nw.T)
    running = [game.Q[i] + K.T @ R[i] @ K - N[i] @ K - K.T @ N[i].T for i in range(2)]
    assert error(solution.K, [K]) < 1e-8
    assert error(solution.P, [scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, W) for W in running]) < 1e-8
    assert solution.dt == dt


@pytest.mark.slow
def test_gradient_of_a_batch_with_failed_games_matches_finite_differences(rng):
    game, direction = random_game(rng), rng.standard_normal((4, 4))
    poison = np.array([0, np.nan, 0])[:, None, None]

    def loss(s):
        weights = jnp.array([[1 + s, 2], [1 + s, 1], [s - 1, 1]])
        model = jnzs.Model(game.A + s * direction + poison, game.B)
        solutions = jnzs.solve_cooperative(model, game.costs, weights)
        return solutions.P[0].sum() + solutions.K[1].sum(), solutions.result.code

    def plain(s):
        moved = game.but(A=game.A + s * direction)
        K = team_optimum(moved, [1 + s, 2])
        return moved.evaluate(K)[0].sum() + K[1].sum()

    slope, codes = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert codes.tolist() == [0, jnzs.Status.NOT_FINITE, jnzs.Status.NOT_POSITIVE_DEFINITE]
    assert slope == pytest.approx((plain(1e-5) - plain(-1e-5)) / 2e-5, rel=1e-6)


def test_bad_input_is_named(rng):
    game = random_game(rng)
    for weights in [-1, 2], [0, 0], [np.nan, 1]:
        with pytest.raises(jnzs.SolveError, match="weights must be finite and not negative"):
            jnzs.solve_cooperative(game.model, game.costs, weights)
    with pytest.raises(ValueError, match="one entry per player"):
        jnzs.solve_cooperative(game.model, game.costs, [1, 2, 3])
    with pytest.raises(jnzs.SolveError, match="leave an input without a positive cost"):
        jnzs.solve_cooperative(game.model, jnzs.Costs(game.Q, [game.R[0][0], game.R[1][1]]), [1, 0])
    skew = np.triu(np.ones((4, 4)), 1)
    with pytest.raises(jnzs.SolveError, match=r"not symmetric.*Q\[0\], Q\[1\]"):
        jnzs.solve_cooperative(game.model, game.but(Q=[game.Q[0] + skew, game.Q[1] - skew]).costs)
    with pytest.raises(jnzs.SolveError, match="not stabilisable"):
        jnzs.solve_cooperative(game.but(A=np.eye(4), B=[np.eye(4, 1), np.eye(4, 2)]).model, game.costs)


def test_price_of_anarchy_matches_scipy(rng):
    game, x0 = random_game(rng), rng.standard_normal(4)
    nash, team = game.nash()[1], game.evaluate(team_optimum(game, [1, 3]))
    for moment, options in (np.eye(4), {}), (np.outer(x0, x0) + game.Q[0], {"x0": x0, "covariance": game.Q[0]}):
        expected = np.sum((nash[0] + 3 * nash[1]) * moment) / np.sum((team[0] + 3 * team[1]) * moment)
        assert jnzs.price_of_anarchy(game.model, game.costs, [1, 3], **options) == pytest.approx(expected, rel=1e-9)
    common = game.but(Q=[game.Q[0]] * 2, R=[[game.R[0][0], game.R[1][1]]] * 2)
    assert jnzs.price_of_anarchy(common.model, common.costs) == pytest.approx(1, abs=1e-9)


def test_price_of_anarchy_takes_the_worst_equilibrium_and_says_when_it_is_undefined(rng):
    game = random_game(rng)
    nash = jnzs.solve(game.model, game.costs)
    dearer = jnzs.solve(game.model, jax.tree.map(lambda x: 2 * x, game.costs))
    price = jnzs.price_of_anarchy(game.model, game.costs, nash=nash)
    assert jnzs.price_of_anarchy(game.model, game.costs, nash=[nash, dearer]) == pytest.approx(2 * price)
    with pytest.raises(jnzs.SolveError, match="undefined"):
        jnzs.price_of_anarchy(game.model, game.costs, x0=np.zeros(4))
    assert np.isnan(jnzs.price_of_anarchy(game.model, game.costs, x0=np.zeros(4), throw=False))
    with pytest.raises(jnzs.SolveError, match="semidefinite"):
        jnzs.price_of_anarchy(game.model, game.costs, covariance=-np.eye(4))
    with pytest.raises(TypeError, match="Model or jnzs"):
        jnzs.price_of_anarchy(game.A, game.costs)


def test_front_trades_one_cost_for_the_other_and_its_plot_marks_the_equilibrium(rng):
    game = random_game(rng)
    front = jnzs.pareto_front(game.model, game.costs)
    assert front.values.shape == (64, 2)
    for k in 0, 30, 63:
        np.testing.assert_allclose(front.values[k], traces(game, team_optimum(game, np.array(front.weights[k]))), 1e-8)
    assert np.all(np.diff(front.values, axis=0) * [-1, 1] > 0)
    np.testing.assert_allclose(front.nash_values, traces(game, game.nash()[0]), 1e-8)
    assert front.improves.any() and not front.improves.all()
    assert "64 solved" in repr(front)

    rescaled = game.but(Q=[1e6 * game.Q[0], game.Q[1]], R=[[1e6 * r for r in game.R[0]], game.R[1]])
    np.testing.assert_allclose(jnzs.pareto_front(game.model, rescaled.costs).values, front.values * np.array([1e6, 1]))

    lines = {line.get_label(): line.get_xydata() for line in plot_front(front).lines}
    np.testing.assert_allclose(lines["Nash equilibrium"], [front.nash_values])
    np.testing.assert_allclose(lines["Pareto front"], front.values)


def test_the_teams_offsets_minimise_the_pooled_cost(rng):
    game, weights, x0 = affine_game(rng), np.array([0.3, 0.7]), np.r_[rng.normal(size=4), 1]
    team = jnzs.solve_cooperative(game.model, game.costs, weights)
    best = game.best_reply(np.tensordot(weights, game.forms, 1), np.zeros((3, 5)), [0, 1, 2])
    assert error(law_of(team), best) < 1e-8
    np.testing.assert_allclose(team.cost(x0[:4]), game.value(best) @ x0 @ x0, 1e-8)


def test_opposed_targets_without_a_discount_are_compared_by_their_rates():
    # Alone, each pays 1 for its error and 3 for pushing against the other. Together they rest halfway, at no effort.
    model, costs = jnzs.Model(0, [1, 1]), jnzs.Costs([1, 1], [1, 1], discount=0.0, target=[1, -1])
    assert jnzs.price_of_anarchy(model, costs) == pytest.approx(4)
    front = jnzs.pareto_front(model, costs, [[1, 1], [3, 1]], nash=jnzs.solve(model, costs))
    assert front.per_time
    np.testing.assert_allclose(front.values, [[1, 1], [0.25, 2.25]])
