import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jnzs
from tests.reference import batch_of, case_game, error, exact_data, random_game, read_case
from tests.rig import CONTROLLER, UNSTABLE, fitted, flow, plant_error

KEY = jax.random.key(0)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("inputs", "states"), [(1, 1), ((1, 2), 4)])
def test_the_hankel_matrix_of_the_excitation_has_full_rank(seed, inputs, states):
    levels = np.asarray(jnzs.excitation(jax.random.key(seed), inputs, states))
    hankel = np.array([levels[k : k + states + 1].ravel() for k in range(len(levels) - states)])
    assert hankel.shape == (np.sum(inputs) * (states + 1),) * 2
    assert np.linalg.matrix_rank(hankel) == len(hankel)


def test_excitation_keeps_to_its_amplitudes():
    largest = np.abs(jnzs.excitation(KEY, 2, 3, 500, [0.1, 30])).max(0)
    assert np.all(largest <= [0.1, 30]) and np.all(largest > [0.09, 27])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jnzs.excitation(KEY, 2, 3, 10), "at least 11"),
        (lambda: jnzs.excitation(KEY, [1, 0], 3), "inputs must be a positive whole number"),
        (lambda: jnzs.excitation(KEY, 2, 3, amplitude=[1, 2, 3]), "one per input"),
        (lambda: jnzs.collect(UNSTABLE.model, KEY, -1.0), "interval must be positive"),
        (lambda: jnzs.collect(UNSTABLE.model, KEY, intervals=5, runs=6), "cannot share"),
        (lambda: jnzs.collect(UNSTABLE.model, KEY, x0=[1, 2]), "x0 has shape"),
        (lambda: jnzs.collect(jnzs.Model(1, [1], dt=1), KEY, 0.1), "leave interval out"),
        (lambda: jnzs.collect(jnzs.Model(1, [1], drift=2.0), KEY), "does not take a model with a drift"),
        (lambda: jnzs.collect(UNSTABLE.but(A=np.nan * UNSTABLE.A).model, KEY), "A holds NaN"),
        (lambda: jnzs.collect(UNSTABLE.model, KEY, 1e4, 12, runs=1, x0=np.ones(4), amplitude=2.0), "overflowed"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("interval", [1e-3, 0.7])
def test_one_run_is_the_trajectory_that_scipy_integrates(interval):
    data = jnzs.collect(UNSTABLE.model, KEY, interval, 12, runs=1, x0=np.ones(4), amplitude=2.0)
    levels, B, x = np.vstack(data.u).T / interval, np.hstack(UNSTABLE.B), np.ones(4)
    assert 1.5 < np.abs(levels).max() <= 2

    def rate(_, state, u):
        return np.concatenate([UNSTABLE.A @ state[:4] + B @ u, state[:4]])

    for k, u in enumerate(levels):
        start = np.concatenate([x, np.zeros(4)])
        end = solve_ivp(rate, (0, interval), start, "DOP853", args=(u,), rtol=1e-13, atol=1e-15).y[:, -1]
        assert error([data.delta_x[:, k], data.x[:, k]], [end - start]) < 1e-10
        x = end[:4]


@pytest.mark.parametrize("seed", range(8))
def test_the_defaults_cope_with_unstable_stiff_and_badly_scaled_plants(seed):
    rng = np.random.default_rng(seed)
    game = random_game(rng)
    game = game.but(A=game.A + np.diag([[0, 0, 0, 0], [50, 40, 0, 0], [-1e5, -1e3, 0, 0]][seed % 3]))
    unit, pace = 10 ** rng.uniform(-4, 4, (4, 1)), 10 ** rng.uniform(-4, 4)
    data = jnzs.collect(jnzs.Model(pace * unit * game.A / unit.T, [pace * unit * b for b in game.B]), KEY)
    data = jnzs.Data(data.delta_x / unit / pace, data.x / unit, data.u)
    assert plant_error(data, game) < 1e-10


def test_a_real_plant_whose_states_are_coupled_one_way():
    game = case_game(read_case("plants/compleib_AC14.json"))
    assert plant_error(jnzs.collect(game.model, KEY), game) < 1e-10


def test_discrete_time_and_outputs(rng):
    step, C = flow(UNSTABLE, 2.0), [rng.standard_normal((2, 4)), rng.standard_normal((1, 4))]
    data = jnzs.collect(jnzs.Model(step[:, :4], [step[:, 4:5], step[:, 5:]], C, dt=2.0), KEY)
    assert data.dt == 2.0
    assert error([fitted(data)], [step - np.eye(4, 7)]) < 1e-12
    assert error(data.y, [c @ data.x for c in C]) < 1e-14


@pytest.mark.slow
def test_a_batch_of_experiments_gives_a_batch_of_solutions():
    def gains(key):
        return jnzs.solve(jnzs.collect(UNSTABLE.model, key), UNSTABLE.costs).K

    K = jax.jit(jax.vmap(gains))(jax.random.split(KEY, 3))
    assert max(error([k[j] for k in K], UNSTABLE.nash()[0]) for j in range(3)) < 1e-8


def test_each_plant_of_a_batch_has_its_own_experiment(rng):
    games = [random_game(rng) for _ in range(3)]
    data = jnzs.collect(batch_of(games).model, KEY)
    for k, game in enumerate(games):
        assert plant_error(jax.tree.map(lambda leaf, k=k: leaf[k], data), game) < 1e-12


def test_the_derivative_of_an_experiment():
    def area(a):
        return jnzs.collect(jnzs.Model(a, [0.0]), KEY, 1.0, 1, x0=1.0).x[0, 0]  # (exp(a) − 1) / a

    assert jax.grad(area)(jnp.array(2.0)) == pytest.approx((np.exp(2) + 1) / 4, rel=1e-11)


def test_the_rank_test(rng):
    data = exact_data(UNSTABLE, rng)
    found = jnzs.diagnose(data)
    assert found.exciting and found.rank == found.needed == 7 and found.misfit < 1e-13 and not found.warnings
    copied = jnzs.diagnose(jnzs.Data(data.delta_x, data.x, [data.u[1][:1], data.u[1]]))
    assert not copied.exciting and copied.rank == 6
    assert "rank 6, and need 7" in copied.warnings[0] and "rank 6 of 7" in repr(copied)


@pytest.mark.parametrize("noise", [1e-9, 1e-5, 1e-3])
@pytest.mark.parametrize("noisy", [(1, 1, 1), (0, 1, 0), (0, 0, 1)])
def test_noise_does_not_pass_for_excitation_in_data_matrices(rng, noise, noisy):
    def exciting(dither):
        x = rng.standard_normal((100, 4, 30))
        u = -CONTROLLER @ x + dither * rng.standard_normal((100, 3, 30))
        clean = UNSTABLE.A @ x + np.hstack(UNSTABLE.B) @ u, x, u
        delta_x, x, u = (v + on * noise * rng.standard_normal(v.shape) for v, on in zip(clean, noisy, strict=True))
        return jnzs.diagnose(jnzs.Data(delta_x, x, [u[:, :1], u[:, 1:]])).exciting

    assert not exciting(0).any()
    assert exciting(0.3).all()


def test_data_matrices_that_no_linear_plant_explains_draw_a_warning(rng):
    data = exact_data(UNSTABLE, rng)
    assert "No linear plant" in jnzs.diagnose(jnzs.Data(np.tanh(3 * data.delta_x), data.x, data.u)).warnings[-1]


@pytest.mark.parametrize("damping", [0, 1e-9])
def test_a_chain_of_integrators_gives_the_models_gains(rng, damping):
    game = random_game(rng)
    game = game.but(A=np.eye(4, k=1) - damping * np.eye(4), B=[b * np.c_[[0, 0, 0, 1]] for b in game.B])
    expected = jnzs.solve(game.model, game.costs).K
    for seed in range(3):
        assert error(jnzs.solve(jnzs.collect(game.model, jax.random.key(seed)), game.costs).K, expected) < 1e-7


def test_rounding_in_the_data_does_not_pass_for_a_way_to_stabilise(rng):
    game = random_game(rng)
    game = game.but(A=np.diag([1.0, -1, -2, -3]), B=[b * np.c_[[0, 1, 1, 1]] for b in game.B])
    for seed in range(3):
        solution = jnzs.solve(jnzs.collect(game.model, jax.random.key(seed)), game.costs, throw=False)
        assert solution.result == jnzs.Status.UNSTABILISABLE
