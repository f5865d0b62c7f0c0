import jax
import numpy as np
import pytest

import jnzs
from jnzs import Status
from tests.reference import Plain, error, exact_data, random_game


@pytest.mark.parametrize("seed", range(5))
def test_each_gain_is_scipys_best_response_to_the_others(seed):
    game = random_game(np.random.default_rng(seed))
    solution = jnzs.solve(game.model, game.costs)
    assert solution.success
    assert solution.residual < 1e-10
    assert game.best_response_error(solution.K) < 1e-8
    assert error(solution.P, game.evaluate(solution.K)) < 1e-8


def test_li_and_gajics_example():
    solution = jnzs.solve(*jnzs.examples.li_gajic())
    np.testing.assert_allclose(solution.cost(), [67.6592, 140.6046], atol=1e-4)
    np.testing.assert_allclose(solution.cost(np.eye(10)[2]), [p[2, 2] for p in solution.P])
    assert "SUCCESS" in repr(solution)
    assert "K[1] = [[ 0.3995" in repr(solution)


def test_data_give_the_models_answer(rng):
    game = random_game(rng)
    assert error(jnzs.solve(exact_data(game, rng), game.costs).K, game.nash()[0]) < 1e-8


def test_a_start_at_the_answer_ends_at_once(rng):
    game = random_game(rng)
    K, _ = game.nash()
    solution = jnzs.solve(game.model, game.costs, K0=K)
    assert solution.steps <= 3
    assert error(solution.K, K) < 1e-9


def with_entry(matrix, value):
    matrix = matrix.copy()
    matrix[0, -1] = value
    return matrix


def unreachable(game, pole, rotation):
    A = np.vstack([[pole, 0, 0, 0], game.A[1:]])
    return game.but(A=rotation @ A @ rotation.T, B=[rotation @ (b * [[0], [1], [1], [1]]) for b in game.B])


TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]


@pytest.mark.parametrize(
    ("spoil", "status", "message"),
    [
        (lambda g: g.but(A=with_entry(g.A, np.nan)), Status.NOT_FINITE, "Look at A"),
        (lambda g: g.but(Q=[g.Q[0], with_entry(g.Q[1], np.inf)]), Status.NOT_FINITE, r"Look at Q\[1\]"),
        (lambda g: g.but(Q=[1e-12 * with_entry(g.Q[0], 9), g.Q[1]]), Status.NOT_SYMMETRIC, r"Look at Q\[0\]"),
        (lambda g: g.but(R=[g.R[0], [g.R[1][0], np.ones((2, 2))]]), Status.NOT_POSITIVE_DEFINITE, r"R\[1\]\[1\]"),
        (lambda g: g.but(R=[[-g.R[0][0], g.R[0][1]], g.R[1]]), Status.NOT_POSITIVE_DEFINITE, r"R\[0\]\[0\]"),
        (lambda g: unreachable(g, 0.25, np.eye(4)), Status.UNSTABILISABLE, "eigenvalue 0.25"),
        (lambda g: unreachable(g, 0.25, TURN), Status.UNSTABILISABLE, "eigenvalue 0.25"),
        (lambda g: unreachable(g, 0, TURN), Status.UNSTABILISABLE, "No stabilising solution can exist"),
        (lambda g: g.but(A=np.eye(4), B=[0 * b for b in g.B]), Status.UNSTABILISABLE, "eigenvalue 1"),
        (lambda g: g.but(A=-np.eye(4), Q=[-1e3 * q for q in g.Q]), Status.NOT_FOUND, "jnzs.equilibria"),
    ],
)
def test_each_failure_has_its_status_and_message(rng, spoil, status, message):
    game = spoil(random_game(rng))
    with pytest.raises(jnzs.SolveError, match=message) as raised:
        jnzs.solve(game.model, game.costs)
    assert raised.value.status == status


def test_without_throw_a_failure_is_a_status_with_finite_arrays(rng):
    game = random_game(rng)
    solution = jnzs.solve(game.but(A=np.nan * game.A).model, game.costs, throw=False)
    assert not solution.success
    assert solution.result == Status.NOT_FINITE
    assert "NaN" in str(solution.result)
    assert all(np.isfinite(x).all() for x in (*solution.K, *solution.P))


def test_asymmetry_at_the_level_of_rounding_is_accepted(rng):
    game = random_game(rng)
    game = game.but(
        Q=[1e9 * with_entry(q, q[0, -1] * (1 + 1e-13)) for q in game.Q], R=[[1e9 * r for r in row] for row in game.R]
    )
    assert jnzs.solve(game.model, game.costs).success


def test_a_start_that_does_not_stabilise(rng):
    game = random_game(rng)
    with pytest.raises(jnzs.SolveError, match="K0 does not stabilise"):
        jnzs.solve(game.model, game.costs, K0=[-k for k in game.lqr()])


def test_data_that_are_not_exciting(rng):
    game = random_game(rng)
    data = exact_data(game, rng)
    copied = jnzs.Data(data.delta_x, data.x, [data.u[1][0], data.u[1]])
    with pytest.raises(jnzs.SolveError, match=r"Record more.*Found rank 6.*need rank 7"):
        jnzs.solve(copied, game.costs)


def test_a_failure_raises_under_jit():
    solve = jax.jit(lambda q: jnzs.solve(jnzs.Model(-1, [1]), jnzs.Costs([q], [1])).K[0])
    np.testing.assert_allclose(solve(3.0), [[1]])
    with pytest.raises(Exception, match="No stabilising solution can exist"):
        solve(-2.0).block_until_ready()


def test_float32_has_its_own_tolerance(rng):
    game = random_game(rng)
    single = Plain(*jax.tree.map(np.float32, [game.A, game.B, game.Q, game.R]))
    solution = jnzs.solve(single.model, single.costs)
    assert solution.K[0].dtype == np.float32
    assert solution.residual < 1e-5
    assert error(solution.K, game.nash()[0]) < 1e-4


def test_the_solver_lowers_for_a_gpu_without_callbacks(rng):
    game = random_game(rng, n=20, inputs=(4, 4))
    model = jnzs.Model(game.A * np.linspace(0.5, 1, 3)[:, None, None], game.B)
    traced = jax.jit(lambda model: jnzs.solve_batch(model, game.costs).K).trace(model)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack" not in text
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
    assert error([k[-1] for k in jnzs.solve_batch(model, game.costs).K], game.nash()[0]) < 1e-7
