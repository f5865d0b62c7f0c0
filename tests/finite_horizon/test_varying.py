import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jnzs
from jnzs import Status
from jnzs.problem.varying import Varying
from tests.finite_horizon.rollout import STEPS, Tables, assert_is_least, law_of


@pytest.mark.parametrize("leader", [None, 1])
@pytest.mark.parametrize("seed", range(3))
def test_no_player_gains_by_deviating_at_any_step(seed, leader):
    tables = Tables(seed)
    solution = tables.solve(jnzs.solve_finite, leader=leader)
    law = law_of(solution)
    np.testing.assert_allclose(solution.cost(tables.x0), tables.pay(law)[0], rtol=1e-11)

    def cost(player, step, move):
        return tables.pay(lambda k, x: law(k, x) + (k == step) * move)[0][player]

    for step, player in itertools.product(range(STEPS), range(3)):
        own = np.eye(3)[player]
        answer = np.zeros(3) if leader is None else np.concatenate(solution.reaction, 1)[step, :, 0]
        # The leader is answered by the followers, whose answer is their equilibrium whatever the leader did.
        given, move = (0, answer) if player == leader else (0.7 * answer, own)
        assert_is_least(lambda size, at=(player, step), given=given, move=move: cost(*at, given + size * move))


PULSE = 1.0, 1.001


def pulsed(height, xp):
    """The plant, the weight on player 0's input, and its target: a ramp with one short pulse."""
    return (
        lambda t: xp.sin(3 * t),
        lambda t: 1 + height * t * (t < 1.5) * (t > 1.4) * (height < 0),
        lambda t: t + height * ((t >= PULSE[0]) & (t < PULSE[1])),
    )


def solve_pulsed(height, **options):
    a, r, target = pulsed(jnp.asarray(height), jnp)
    return jnzs.solve_finite(
        lambda t: jnzs.Model(a(t), [1, 1]),
        lambda t: jnzs.Costs([1, 2], [r(t), 1], target=[target(t), None]),
        [0, 0.5, 2],
        [1, 0],
        terminal_target=[3, 0],
        jumps=PULSE,
        **options,
    )


@pytest.mark.parametrize("height", [0.0, 1e3])
def test_a_named_pulse_in_a_target_is_not_missed(height):
    a, _, target = pulsed(height, np)

    def rate(t, y, inside):
        (P, p, _), goal = y.reshape(3, 2), np.array([t + target(inside) - inside, 0])
        loop, e, q = a(t) - P.sum(), -p.sum(), np.array([1, 2])
        return -np.concatenate(
            [2 * loop * P + q + P**2, loop * p + P * e - q * goal + P * p, q * goal**2 + p**2 + 2 * p * e]
        )

    y = np.array([1.0, 0, -3, 0, 9, 0])
    for span in itertools.pairwise([2, *PULSE[::-1], 0]):
        y = solve_ivp(rate, span, y, "DOP853", args=(np.mean(span),), rtol=1e-12, atol=1e-13).y[:, -1]
    solution = solve_pulsed(height)
    found = [P[0, 0, 0] for P in solution.K] + [k[0, 0] for k in solution.offset] + list(solution.value_constant[0])
    np.testing.assert_allclose(found, y, rtol=1e-7)
    np.testing.assert_allclose(solution.cost(2), 4 * y[:2] + 4 * y[2:4] + y[4:], rtol=1e-7)


def test_a_weight_that_turns_negative_for_a_while_is_refused():
    solution = solve_pulsed(-9.0, throw=False)
    assert solution.result == Status.NOT_POSITIVE_DEFINITE
    with pytest.raises(jnzs.SolveError, match=r"R\[0\]\[0\].* It fails at t = 1\.[45]"):
        solve_pulsed(-9.0)


def test_a_function_may_return_a_batch_and_be_differentiated():
    def solve(scales):
        model = lambda t: jnzs.Model(scales[..., None, None] * (t + 1), 1, dt=0.3)  # noqa: E731
        return jnzs.solve_finite(model, jnzs.Costs(1, 1), [0, 0.3], 1, throw=False)

    def loss(scales):
        solutions = solve(scales)
        return solutions.cost(1).sum(), solutions

    # One step from P = 1 leaves P = 1 + a² / 2.
    slope, solutions = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([2.0, np.nan, 3.0]))
    np.testing.assert_allclose(slope, [2, 0, 3])
    assert solutions[1].result == Status.NOT_FINITE
    np.testing.assert_allclose([solutions[2].model(1.0).A[0, 0], solutions[2].cost(1)[0]], [6, 5.5])


def test_a_function_is_known_by_what_it_computes():
    gain = 1.0

    def model(t):
        return jnzs.Model(gain * t, 1)

    first, same = (Varying.of("system", function, 0.0) for function in (model, lambda t: model(t)))
    gain = 1 + 1e-15
    changed = Varying.of("system", model, 0.0)
    assert first.operations == same.operations != changed.operations
    assert gain == changed(1.0).A


def test_a_function_that_cannot_serve_is_named():
    costs = jnzs.Costs(1, 1)
    with pytest.raises(TypeError, match=r"system is a function of t that JAX cannot trace\. Write it with jax\.numpy"):
        jnzs.solve_finite(lambda t: jnzs.Model(np.sin(t), 1), costs, [0, 1])
    with pytest.raises(TypeError, match=r"costs is a function of t, so it must return .* not tuple"):
        jnzs.solve_finite(jnzs.Model(1, 1), lambda t: (t, t), [0, 1])
