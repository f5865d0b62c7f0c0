"""Robust control, free inputs, close modes, indefinite weights, leaders, true statuses and error estimates."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jnzs
from jnzs import Status
from tests.reference import Plain, batch_of, error, random_game


def attenuation_game(A, B, Q, gamma):
    one = np.eye(1)
    return Plain(A, B, [Q, -Q], [[one, -(gamma**2) * one], [-one, gamma**2 * one]])


def single_riccati(game):
    """The positive definite stabilising solution, or None."""
    R = scipy.linalg.block_diag(*game.R[0])
    try:
        P = scipy.linalg.solve_continuous_are(game.A, np.hstack(game.B), game.Q[0], R)
    except np.linalg.LinAlgError:
        return None
    K = game.improve([P, -P])
    solves = np.linalg.eigvals(game.loop(K)).real.max() < -1e-6 and error(game.evaluate(K)[:1], [P]) < 1e-4
    return P if solves and np.linalg.eigvalsh(P)[0] > 0 else None


def test_robust_control_just_above_the_least_attenuation(rng):
    games = []
    while len(games) < 20:
        plant = random_game(rng, inputs=(1, 1))
        low, high = 0.01, 1000
        for _ in range(16):
            gamma = (low * high) ** 0.5
            feasible = single_riccati(attenuation_game(plant.A, plant.B, plant.Q[0], gamma)) is not None
            low, high = (low, gamma) if feasible else (gamma, high)
        games += [attenuation_game(plant.A, plant.B, plant.Q[0], 1.01 * high)] * (high < 1000)
    batch = batch_of(games)
    solutions = jnzs.solve_batch(batch.model, batch.costs)
    assert solutions.success.sum() >= 19
    for k in np.flatnonzero(solutions.success):
        assert error([solutions.P[0][k], -solutions.P[1][k]], [single_riccati(games[k])] * 2) < 1e-5


def test_planted_equilibria_with_indefinite_values(rng):
    def planted():
        game = random_game(rng, inputs=(1, 1))
        loop = game.A - (np.linalg.eigvals(game.A).real.max() + 0.2) * np.eye(4)
        P = [(x + x.T) / 3 for x in rng.normal(size=(2, 4, 4))]
        K = game.improve(P)
        Q = [game.Q[i] - game.running_cost(i, K) - loop.T @ p - p @ loop for i, p in enumerate(P)]
        return game.but(A=loop + np.hstack(game.B) @ np.vstack(K), Q=[(q + q.T) / 2 for q in Q])

    games = [planted() for _ in range(60)]
    batch = batch_of(games)
    solutions = jnzs.solve_batch(batch.model, batch.costs)
    assert solutions.success.sum() >= 55
    assert (
        max(games[k].best_response_error(np.array(solutions.K)[:, k]) for k in np.flatnonzero(solutions.success)) < 1e-6
    )


@pytest.mark.slow
def test_a_free_input_in_discrete_time():
    A, B = np.array([[1.2, 0.5], [0.1, 0.7]]), np.eye(2)
    model = jnzs.Model(A, [B[0], B[1]], dt=1)
    # Player 2 sets its own state to zero at once. Player 1 then faces one state.
    solution = jnzs.solve(model, jnzs.Costs([np.diag([1, 0]), np.diag([0, 1])], [3, np.zeros((1, 1))]))
    P = scipy.linalg.solve_discrete_are(A[:1, :1], 1, 1, 3).item()
    assert error(solution.K, [P / (3 + P) * A[0], A[1]]) < 1e-9
    idle = jnzs.Costs([np.diag([1, 0]), np.zeros((2, 2))], [3, np.zeros((1, 1))])
    assert not jnzs.solve(model, idle, throw=False).success
    with pytest.raises(jnzs.SolveError, match=r"Look at R\[1\]\[1\]"):
        jnzs.solve(model, jnzs.Costs([np.eye(2)] * 2, [3, -0.1]))


def test_overlapping_cheap_inputs_give_best_replies_or_no_success(rng):
    a, b, q = rng.uniform(0.3, 2, (200, 1, 1)), rng.uniform(0.3, 2, (2, 200, 1, 1)), rng.uniform(0.3, 2, (2, 200, 1, 1))
    for price, least in (0, 0), (1e-15, 0), (1e-6, 200):
        solutions = jnzs.solve_batch(jnzs.Model(a, list(b), dt=1), jnzs.Costs(list(q), [np.full((1, 1), price)] * 2))
        solved = np.asarray(solutions.success)
        assert solved.sum() >= least
        # Either player could bring the state to zero at once, and then pays next to nothing beyond the first step.
        np.testing.assert_allclose(np.array(solutions.P)[:, solved], q[:, solved], rtol=1e-3)


def test_a_fast_lag_is_no_proof_of_a_lost_mode():
    motor = jnzs.Model(np.float32([[0, 1], [0, -1e5]]), [np.float32([0, 1])])
    solution = jnzs.solve(motor, jnzs.Costs([np.eye(2, dtype=np.float32)], [np.float32(1)]), throw=False)
    assert solution.result.status in (Status.SUCCESS, Status.INACCURATE)


def exact_gain(poles):
    """The LQR gain of diag(poles) with B all ones and unit weights, by pole placement in 50 digits."""
    with mpmath.workdps(50):
        n, a = len(poles), [mpmath.mpf(pole) for pole in poles]
        squares = mpmath.diag([x**2 for x in a]) + mpmath.ones(n)  # Its eigenvalues are the closed loop's, squared.
        closed = [-mpmath.sqrt(square) for square in mpmath.eigsy(squares, eigvals_only=True)]
        gain = [mpmath.fprod(x - c for c in closed) / mpmath.fprod(x - y for y in a if y != x) for x in a]
    return np.array(gain, float)


def test_close_modes_are_solved_or_refused_without_claiming_a_proof():
    def solve(poles, inputs=1, **options):
        return jnzs.solve(jnzs.Model(np.diag(poles), [np.ones(7) * inputs]), jnzs.Costs([1], [1], **options))

    poles = np.linspace(0.5, 1.5, 7)
    assert error(solve(poles).K, [exact_gain(poles)]) < 4e-6  # As accurate as SciPy.
    with pytest.raises(jnzs.SolveError, match="or a discount") as refusal:
        solve(np.linspace(0.9, 1.1, 7))
    assert refusal.value.status == Status.INACCURATE
    assert "float64" not in str(refusal.value)
    shifted = np.linspace(0.9, 1.1, 7) - 1.2  # The remedy: a discount of 2.4.
    assert error(solve(shifted).K, [exact_gain(shifted)]) < 1e-7
    with pytest.raises(jnzs.SolveError, match=r"No stabilising solution can exist.*eigenvalue 1\. .*state 4 of 7"):
        solve(poles, np.arange(7) != 3)


@pytest.mark.slow
def test_the_error_estimate_is_within_a_factor_of_the_true_error(rng):
    games = [random_game(rng) for _ in range(40)]
    games = [game.but(B=[b * 10 ** rng.uniform(-2, 0) for b in game.B]) for game in games]
    batch = batch_of(games)
    problem = jax.tree.map(lambda x: x.astype(np.float32), (batch.model, batch.costs))
    rough = jnzs.solve_batch(*problem, estimate_error=True)
    exact = jnzs.solve_batch(*jax.tree.map(lambda x: x.astype(np.float64), problem))
    found, expected = (np.concatenate(solutions.K, 1) for solutions in (rough, exact))
    errors = np.abs(found - expected).max((1, 2)) / np.abs(expected).max((1, 2))
    ratios = (rough.error / errors)[rough.success]
    assert len(ratios) >= 35
    assert 0.5 < np.median(ratios) < 5
    assert ratios.min() > 0.1
    assert exact.error is None


def test_a_leader_and_its_followers_each_play_their_best_reply(rng):
    game = random_game(rng)
    A, (B_leader, B_follower) = game.A, game.B
    solution = jnzs.solve(jnzs.Model(A, game.B, dt=1), game.costs, leader=0)
    (K_leader, K_follower), reaction = solution.K, solution.reaction[1]

    def lqr(A, B, Q, R, N):
        P = scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, R, s=N)
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)

    weight = game.Q[1] + K_leader.T @ game.R[1][0] @ K_leader
    assert error([K_follower], [lqr(A - B_leader @ K_leader, B_follower, weight, game.R[1][1], 0 * B_follower)]) < 1e-8
    F, R = np.asarray(K_follower - reaction @ K_leader), game.R[0][1]  # The follower plays −Fx + reaction u_leader.
    closed = A - B_follower @ F, B_leader + B_follower @ reaction
    weights = game.Q[0] + F.T @ R @ F, game.R[0][0] + reaction.T @ R @ reaction, -F.T @ R @ reaction
    assert error([K_leader], [lqr(*closed, *weights)]) < 1e-8
