"""Algorithm 1 with rough Lyapunov solves. Each corrects P by its exact residual, so no accuracy is lost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jnzs.game.equations import closed_loop, residual
from jnzs.game.instant import gain_map
from jnzs.game.stacked import Gains, Game, Values
from jnzs.nash.auto.progress import Iterate, relative_change
from jnzs.nash.start import Start
from jnzs.numerics.anderson import Mixing, Sample, mix, start_mixing
from jnzs.numerics.lyapunov import better_shift, first_shift, rough_factors, stein_form, sum_roughly
from jnzs.numerics.matrices import Count, Flag, Scalar, Square, square_norm

_MAX_STEPS = {4: 24, 16: 32, math.inf: 48}  # By the number of states. About 98% of random games need no more.
_WINDOW = 4  # The steps that mixing remembers. A longer memory costs more than the steps that it saves.
_PLAIN_STEPS = 2  # Steps before mixing begins.
_FRESH_STEPS = 4  # The preconditioner is kept after so many steps, since the gains have nearly settled by then.
# The iteration gives up where single precision, or a long way round, could change which equilibrium it reaches.
_LARGEST_GROWTH = 300  # The most that a term of the series may magnify a square, on average.
_SETTLING_STEPS = 10  # By this step …
_SETTLED_CHANGE = 0.01  # … the relative change must have fallen below this.
_CHANGE_PER_ERROR = 5  # A mixed step leaves an error that is about this much smaller than the step.


class _Preconditioner(NamedTuple):
    factors: tuple[Square, ...]
    shift: Scalar
    reliable: Flag


class _State(NamedTuple):
    step: Count
    K: Gains
    P: Values
    preconditioner: _Preconditioner
    mixing: Mixing
    change: Scalar  # The least relative change of a step so far.


def iterate_quickly(game: Game, start: Start, aim: float) -> Iterate:
    """Iterate until the error is about `aim`, or until it is clear that the game needs more care."""
    best_gains = gain_map(game)
    max_steps = next(steps for states, steps in _MAX_STEPS.items() if game.states <= states)

    def unfinished(state: _State) -> Flag:
        settling = (state.step <= _SETTLING_STEPS) | (state.change <= _SETTLED_CHANGE)
        hopeful = state.preconditioner.reliable & settling & (state.step < max_steps)
        return hopeful & (state.change > _CHANGE_PER_ERROR * aim)

    end = jax.lax.while_loop(unfinished, lambda state: _step(game, best_gains, state), _init(game, start))
    _, shift, reliable = end.preconditioner
    return Iterate(P=end.P, shift=shift, steps=end.step, stabilised=reliable, stable=reliable)


def _init(game: Game, start: Start) -> _State:
    unset = (jnp.zeros_like(game.A, jnp.float32),) * (2 if game.discrete else 3)
    return _State(
        step=jnp.int32(0),
        K=start.K,
        P=start.P,
        preconditioner=_Preconditioner(unset, first_shift(closed_loop(game, start.K)), reliable=jnp.bool_(True)),
        mixing=start_mixing(_WINDOW, Sample(output=start.P, error=start.K)),
        change=jnp.asarray(jnp.inf, game.A.dtype),
    )


def _step(game: Game, best_gains: Callable[[Values], Gains], state: _State) -> _State:
    """Evaluate the gains and improve them: Algorithm 1, with Anderson mixing."""
    preconditioner = jax.lax.cond(
        state.step < _FRESH_STEPS,
        lambda: _precondition(game, state.K, state.preconditioner.shift),
        lambda: state.preconditioner,
    )
    correction = sum_roughly(preconditioner.factors, residual(game, state.K, state.P))
    P = state.P + correction
    sample = Sample(output=P, error=best_gains(P) - state.K)
    mixing, mixed = mix(state.mixing, sample, state.step, remember=state.step >= _PLAIN_STEPS)
    return _State(
        step=state.step + 1,
        K=best_gains(mixed.output),
        P=mixed.output,
        preconditioner=preconditioner,
        mixing=mixing,
        change=jnp.minimum(state.change, relative_change(correction, P, sample.error, state.K)),
    )


def _precondition(game: Game, K: Gains, shift: Scalar) -> _Preconditioner:
    stein = stein_form(closed_loop(game, K), shift, game.discrete)
    return _Preconditioner(
        factors=rough_factors(stein),
        shift=shift if game.discrete else better_shift(shift, stein),
        reliable=square_norm(stein.E) < _LARGEST_GROWTH * game.states,
    )
