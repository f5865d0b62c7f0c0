import warnings

import jax
import numpy as np
import pytest

import jnzs
from jnzs import Data
from jnzs.data.plant import fit_plant
from tests.reference import error, exact_data
from tests.rig import CONTROLLER, STABLE, UNSTABLE, flow, plant_error, record, rows_of

pytestmark = pytest.mark.filterwarnings("error::jnzs.DataWarning")

SETUPS = {
    "open loop": (STABLE, {"noise": 0.02}),
    "noise fed back": (UNSTABLE, {"noise": 0.03, "K": CONTROLLER, "hold": 1, "h": 0.05}),
    "controller with its own sensor": (UNSTABLE, {"noise": 0.03, "K": CONTROLLER, "own_sensor": True}),
    "unequal sensors": (UNSTABLE, {"noise": np.array([0.03, 0.002, 0.01, 0]), "K": CONTROLLER, "h": 0.05}),
    "slow sampling": (STABLE, {"noise": 0.1, "hold": 1, "h": 0.8}),
}


def scores(make_data, costs, truth, count):
    """The gains' errors in units of their standard errors, for `count` experiments."""
    found = []
    for _ in range(count):
        data = make_data()
        solution = jnzs.solve(fit_plant(data).model, costs)  # As solve(data), but compiled once for all sizes.
        found.append((np.vstack(solution.K) - np.vstack(truth)) / np.vstack(jnzs.gain_errors(data, costs, solution).K))
    return np.array(found)


def assert_calibrated(scores):
    assert 0.9 <= np.mean(np.abs(scores) <= 1.96) <= 0.99
    assert np.abs(scores.mean(0)).max() < 0.7


@pytest.mark.parametrize("setup", SETUPS)
def test_the_intervals_cover_the_true_gains(rng, setup):
    game, options = SETUPS[setup]
    assert_calibrated(
        scores(lambda: Data.from_samples(*record(game, rng, 1500, **options)), game.costs, game.nash()[0], 50)
    )


def test_the_intervals_of_pooled_logs_with_unequal_noise_and_missing_rows(rng):
    def pooled():
        logs = [record(STABLE, rng, 800, h, noise=noise) for h, noise in [(0.02, 0.01), (0.05, 0.03)]]
        return Data.pool(Data.from_samples(*rows_of(log, rng.random(800) > 0.02)) for log in logs)

    assert_calibrated(scores(pooled, STABLE.costs, STABLE.nash()[0], 40))


def test_the_intervals_of_plain_matrices(rng):
    def noisy():
        z = rng.standard_normal((7, 60))
        delta_x = np.hstack([STABLE.A, *STABLE.B]) @ z + 0.01 * rng.standard_normal((4, 60))
        return Data(delta_x, z[:4], [z[4:5], z[5:]])

    assert_calibrated(scores(noisy, STABLE.costs, STABLE.nash()[0], 100))


@pytest.mark.parametrize("setup", list(SETUPS)[:2])
def test_a_log_16_times_as_long_cuts_the_error_threefold(rng, setup):
    game, options = SETUPS[setup]

    def typical(rows, count):
        errors = [plant_error(Data.from_samples(*record(game, rng, rows, **options)), game) for _ in range(count)]
        return np.sqrt(np.mean(np.square(errors)))

    assert typical(1000, 20) > 3 * typical(16000, 8)


def test_discrete_time_is_free_of_the_bias_of_least_squares(rng):
    t, x, u = record(STABLE, rng, 30000, 0.2, 1, noise=0.2)
    z, truth = np.hstack([x, *u]), flow(STABLE, 0.2)
    plain = np.linalg.lstsq(z[:-1], x[1:], rcond=None)[0].T
    model = fit_plant(Data.from_samples(t, x, u, discrete=True)).model
    assert 10 * error([np.hstack([model.A, *model.B])], [truth]) < error([plain], [truth])


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize(
    ("actuator", "offset", "message"),
    [
        (None, 0.1, "sensor offset"),
        (lambda u: np.clip(u[-1], -0.6, 0.6), 0, "saturation"),
        (lambda u: u[max(-4, -len(u))], 0, "delay"),
    ],
)
@pytest.mark.parametrize("hold", [1, 10])
def test_a_log_that_is_not_linear_draws_a_warning(rng, noise, actuator, offset, message, hold):
    t, x, u = record(STABLE, rng, 3000, hold=hold, noise=noise, actuator=actuator)
    with pytest.warns(jnzs.DataWarning, match=message):
        data = Data.from_samples(t, x + offset, u, operating_point=False, delay=False)
    assert message in jnzs.diagnose(data).warnings[0]


def test_a_nonlinear_sensor_a_hidden_state_and_a_glitch_draw_warnings(rng):
    t, x, u = record(STABLE, rng, 3000, noise=1e-4)
    with pytest.warns(jnzs.DataWarning, match="does not look like a linear system"):
        Data.from_samples(t, np.tanh(x), u)
    with pytest.warns(jnzs.DataWarning, match="does not look like a linear system"):
        Data.from_samples(t, x[:, :3], u)
    x[777, 1] += 0.1
    with pytest.warns(jnzs.DataWarning, match="from t = 15.5[24] fits"):
        Data.from_samples(t, x, u, spikes=False)


@pytest.mark.parametrize("noise", [0, 1e-6, 0.01])
@pytest.mark.parametrize("decimals", [3, 8, 16])
@pytest.mark.parametrize("own_sensor", [False, True])
@pytest.mark.parametrize("size", [(0, 0, 0), (1, 1, 0)])
def test_feedback_without_excitation_is_never_a_success(rng, noise, decimals, own_sensor, size):
    logs = [
        record(UNSTABLE, rng, rows, noise=noise, size=np.array(size), K=CONTROLLER, own_sensor=own_sensor)
        for rows in (60, 300, 2000)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jnzs.DataWarning)
        parts = [Data.from_samples(t, x.round(decimals), [v.round(decimals) for v in u]) for t, x, u in logs]
    for data in *parts, Data.pool(parts):
        assert "cannot support the gains" in jnzs.diagnose(data).warnings[0]
        assert fit_plant(data).code == jnzs.Status.NOT_EXCITING


def test_vague_gains_draw_a_warning(rng):
    data = Data.from_samples(*record(UNSTABLE, rng, 600, noise=0.06, K=CONTROLLER))
    errors = jnzs.gain_errors(data, UNSTABLE.costs)
    assert errors.relative > 0.1 and "cannot support the gains" in repr(errors)


def test_gains_of_another_game_have_no_standard_errors(rng):
    data = Data.from_samples(*record(STABLE, rng, 600, noise=0.01))
    other = jnzs.solve(UNSTABLE.model, STABLE.costs)
    errors = jnzs.gain_errors(data, STABLE.costs, other)
    assert np.isinf(errors.K[0]).all() and "do not solve the game" in errors.warnings[0]
    with pytest.raises(TypeError, match="only data have noise"):
        jnzs.gain_errors(STABLE.model, STABLE.costs)
    with pytest.raises(ValueError, match=r"Use jax\.vmap"):
        jnzs.gain_errors(jax.tree.map(lambda leaf: leaf[None], exact_data(STABLE, rng)), STABLE.costs)


def test_the_errors_are_the_same_in_blocks(rng, monkeypatch):
    data = Data.from_samples(*record(STABLE, rng, 600, noise=0.01))
    whole = jnzs.gain_errors(data, STABLE.costs)
    monkeypatch.setattr("jnzs.uncertainty.errors._BLOCK_ENTRIES", 80)
    assert error(jnzs.gain_errors(data, STABLE.costs).K, whole.K) < 1e-9
