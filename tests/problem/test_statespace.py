"""Models from python-control and SciPy, and closed loops back."""

import control
import numpy as np
import pytest
import scipy.signal

import jnzs
from tests.reference import random_game


@pytest.fixture
def game(rng):
    return random_game(rng)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_both_libraries_give_the_model_and_get_their_own_kind_back(game, rng, make, dt):
    system = make(game.A, np.hstack(game.B), np.eye(4), np.zeros((4, 3)), **({"dt": dt} if dt else {}))
    model = jnzs.from_statespace(system, [1, 2], [3, 1])
    assert (model.inputs, model.dt) == ((1, 2), dt)
    np.testing.assert_array_equal(model.B[1], game.B[1])
    np.testing.assert_array_equal(model.C[1], [[0, 0, 0, 1]])
    K = [rng.normal(size=(m, 4)) for m in (1, 2)]
    loop = jnzs.closed_loop(system, K)
    assert type(loop) is type(system) and loop.dt == system.dt
    np.testing.assert_allclose(loop.A, game.loop(K))
    np.testing.assert_allclose(jnzs.closed_loop(model, K).A, game.loop(K))


def test_the_loop_matches_feedback_with_names_a_disturbance_and_feedthrough(game, rng):
    B = np.column_stack([game.B[1][:, 1], rng.normal(size=4), game.B[0], game.B[1][:, 0]])
    C, D = rng.normal(size=(2, 4)), rng.normal(size=(2, 4))
    system = control.ss(game.A, B, C, D, inputs=["c", "wind", "a", "b"])
    inputs = ["a", ["b", 0]]
    with pytest.warns(UserWarning, match="D is not zero"):
        solution = jnzs.solve(jnzs.from_statespace(system, inputs), game.costs)
    assert game.best_response_error(solution.K) < 1e-8
    loop = jnzs.closed_loop(system, solution, inputs)

    gain = np.zeros((4, 6))
    gain[[2, 3, 0], 2:] = np.vstack(solution.K)
    with_state = control.ss(game.A, B, np.vstack([C, np.eye(4)]), np.vstack([D, np.zeros((4, 4))]))
    np.testing.assert_allclose(loop(1j), control.feedback(with_state, gain)(1j)[:2])
    assert loop.input_labels == system.input_labels
    with pytest.raises(ValueError, match=r"D\[0, 2\].*no feedthrough"):
        jnzs.from_statespace(system, inputs, [1, 1])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [([1, 1], "3 in all"), ([0, 1, 2], "must count"), ([[0], [0, 1]], "more than once"), ([[0], [3]], "0 to 2")],
)
def test_a_bad_split_is_refused(game, inputs, message):
    with pytest.raises(ValueError, match=message):
        jnzs.from_statespace(control.ss(game.A, np.hstack(game.B), np.eye(4), 0), inputs)


def test_what_has_no_closed_loop_is_refused(game):
    with pytest.raises(TypeError, match=r"control\.ss"):
        jnzs.from_statespace(control.tf(1, [1, 1]), [1])
    with pytest.raises(jnzs.SolveError, match="NaN"):
        jnzs.closed_loop(game.model, jnzs.solve(game.but(A=game.A * np.nan).model, game.costs, throw=False))
    with pytest.raises(ValueError, match="dt=None"):
        jnzs.closed_loop(jnzs.Model(game.A, game.B, dt=1), jnzs.solve(game.model, game.costs))


def test_data_close_the_same_loop_as_their_model(game, rng):
    x, u = rng.normal(size=(4, 12)), [rng.normal(size=(m, 12)) for m in (1, 2)]
    data = jnzs.Data(x=x, u=u, delta_x=game.A @ x + np.hstack(game.B) @ np.vstack(u))
    K = [rng.normal(size=(m, 4)) for m in (1, 2)]
    np.testing.assert_allclose(jnzs.closed_loop(data, K).A, game.loop(K))
