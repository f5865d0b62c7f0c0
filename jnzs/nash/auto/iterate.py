"""The default iteration: correct the values by a Lyapunov solve on the residual, mix, and update the gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.anderson import History, empty_history, mix
from jnzs.laned.equations import Terms, closed_loop, gain_map, terms
from jnzs.laned.lyapunov import better_shift, double, first_shift, full_depth, rough_factors, roughly, stein_form
from jnzs.laned.stacked import Game

_FRESH_STEPS = 4  # Rough solves keep their factors after so many steps; the gains have nearly settled by then.
# Rough solves are given up where single precision, or a long wander, could change which equilibrium is reached.
_TAME = 300  # The most that a step of the series may magnify a square, on average.
_WANDER = 10, 0.01  # By this step, the change must have fallen below this.
_PATIENCE = 3  # Steps without progress after which a small change is taken to be rounding.


class Effort(NamedTuple):
    """How to iterate. These are run-time values, so that every attempt shares one compiled loop."""

    exact: Array  # Whether to solve the Lyapunov equations in full; one flag for all lanes.
    damping: Array  # The share of each change in the gains that is taken.
    plain_steps: Array  # Steps before mixing begins.
    max_steps: Array


class Iterate(NamedTuple):
    P: Array  # The values at the step that changed least.
    shift: Array
    steps: Array
    unstable_start: Array


class _State(NamedTuple):
    step: Array
    K: Array
    P: Array
    safe_K: Array  # The last gains that stabilised.
    factors: Array
    history: History | None
    remember: Array
    least: Array
    idle: Array
    live: Array
    result: Iterate


def mixing_window(game: Game) -> int:
    """One player needs no mixing: the iteration is then Newton's method."""
    return 0 if game.players == 1 else 4 if game.states <= 4 else 6


def iterate(game: Game, K: Array, P: Array, effort: Effort, aim: Array, active: Array) -> Iterate:
    """Iterate from the gains K and a guess P of their values, until both change by less than `aim` in a step.

    With exact solves and no damping or mixing, this is the Lyapunov iteration of Li and Gajic. Since the residual
    is always exact, rough solves cost no accuracy. A step that leaves the stabilising gains is halved. Lanes never
    affect each other, and those that are not `active` stand still.
    """
    la, gains, eps = game.la, gain_map(game), float(jnp.finfo(P.dtype).eps)
    exact, window = effort.exact, mixing_window(game)
    # A player with nothing at stake may have P = 0, which no relative measure can approach. It is snapped to zero.
    others = game.R * ~(game.owns & game.same_owner)
    negligible = jnp.where(la.all(game.Q == 0) & la.all(others == 0), eps**0.5, 0)

    def correct(state: _State, parts: Terms) -> tuple[Array, Array, Array, Array]:
        """The change in P, whether the gains may stabilise, and the factors and shift for the next step."""
        shift = state.result.shift

        def afresh() -> tuple[Array, Array, Array, Array]:
            stein = stein_form(la, parts.closed_loop, shift, game.discrete)
            depth = jnp.where(state.live, full_depth(P.dtype), 0)
            tame = la.sum(stein.step * stein.step) < _TAME * game.states
            change, stable = jax.lax.cond(
                exact, lambda: double(la, stein, parts.residual, depth, eps**0.5), lambda: (parts.residual, tame)
            )
            return change, stable, rough_factors(la, stein), shift if game.discrete else better_shift(la, shift, stein)

        unchanged = parts.residual, state.live, state.factors, shift
        change, stable, factors, shift = jax.lax.cond(exact | (state.step < _FRESH_STEPS), afresh, lambda: unchanged)
        return jax.lax.cond(exact, lambda: change, lambda: roughly(la, factors, change)), stable, factors, shift

    def advance(state: _State) -> _State:
        result = state.result
        change, stable, factors, shift = correct(state, terms(game, state.K, state.P))
        P = state.P + change
        size = la.norm(P)
        good = state.live & stable & jnp.all(size < jnp.inf, 0)
        P = jnp.where(good, P, state.P)
        error = jnp.where(good, gains(P) - state.K, 0)
        mixed, left, history = P, error, state.history
        if history is not None:
            remember = state.remember & good & (state.step >= effort.plain_steps)
            history, mixed, left = mix(la, history, state.step, P, error, remember)
        mixed = jnp.where(size < negligible, 0, mixed)
        K = gains(mixed) - (1 - effort.damping) * left
        K = jnp.where(good, K, (state.K + state.safe_K) / 2)

        moved = jnp.maximum(jnp.max(_ratio(la.norm(change), size), 0), _ratio(la.norm(error), la.norm(state.K)))
        moved = jnp.where(good, moved, jnp.inf)
        idle = jnp.where(moved < 0.7 * state.least, 0, state.idle + 1)
        least = jnp.minimum(moved, state.least)
        stalled = idle >= jnp.where(least <= eps**0.6, 0, effort.max_steps // 3) + _PATIENCE
        hopeless = state.live & ~good & ((state.step == 0) | ~exact | (game.players == 1))
        hopeless |= ~exact & (state.step == _WANDER[0]) & (least > _WANDER[1])
        result = Iterate(
            jnp.where(good & (moved <= least), P, result.P),
            jnp.where(good, shift, result.shift),
            result.steps + state.live,
            result.unstable_start | (hopeless & (state.step == 0)),
        )
        budget = jnp.where(exact & (least < eps**0.25), 3, 1) * effort.max_steps  # Finish what is nearly done.
        live = state.live & ~((moved <= 3 * aim) | stalled | hopeless) & (state.step + 1 < budget)
        safe_K = jnp.where(good, state.K, state.safe_K)
        return _State(state.step + 1, K, mixed, safe_K, factors, history, good, least, idle, live, result)

    no, zero = la.full(K, False, bool), la.full(K, 0, jnp.int32)
    loop, history = closed_loop(game, K), empty_history(la, window, P, K) if window else None
    factors = jnp.zeros((2 if game.discrete else 3, *loop.shape), jnp.float32)
    result = Iterate(P, first_shift(la, loop), zero, no)
    start = _State(jnp.int32(0), K, P, K, factors, history, no, la.full(K, jnp.inf), zero, no | active, result)
    return jax.lax.while_loop(lambda state: jnp.any(state.live), advance, start).result


def _ratio(change: Array, size: Array) -> Array:
    return jnp.where(change == 0, 0, change / size)
