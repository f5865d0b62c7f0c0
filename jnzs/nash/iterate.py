"""The default iteration: correct the values by a Lyapunov solve on the residual, mix, and update the gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.linalg.anderson import History, empty_history, mix
from jnzs.linalg.lyapunov import better_shift, double, first_shift, full_depth, stein_form
from jnzs.nash.equations import closed_loop, gain_map, relative_residual, terms
from jnzs.nash.game import Game

_SHIFT_STEPS = 3  # The shift then stays put, so that mixing sees one and the same map.
_PATIENCE = 3  # Steps without progress after which an acceptable answer is taken to have reached rounding.


class Effort(NamedTuple):
    """How to iterate. These are run-time values, so that every attempt shares one compiled loop."""

    depth: Array  # Doublings per Lyapunov solve. The residual is exact, so a shallow solve costs no accuracy.
    damping: Array  # The share of each change in the gains that is taken.
    plain_steps: Array  # Steps before mixing begins.
    max_steps: Array


class Iterate(NamedTuple):
    P: Array  # The values with the least residual.
    shift: Array
    steps: Array
    unstable_start: Array
    left_stable_region: Array


class _State(NamedTuple):
    step: Array
    K: Array
    P: Array
    safe_K: Array  # The last gains that stabilised.
    history: History | None
    remember: Array
    least: Array
    least_change: Array
    idle: Array
    live: Array
    result: Iterate


def mixing_window(game: Game) -> int:
    """One player needs no mixing: the iteration is then Newton's method."""
    return 0 if game.players == 1 else 4 if game.states <= 4 else 8


def iterate(game: Game, K: Array, P: Array, effort: Effort, aim: Array, tol: float, active: Array) -> Iterate:
    """Iterate from the gains K and a guess P of their values, until the relative residual is below `aim`.

    At full depth, without damping or mixing, this is the Lyapunov iteration of Li and Gajic. A step that leaves
    the stabilising gains is halved. Lanes never affect each other, and those that are not `active` stand still.
    """
    la, gains, eps = game.la, gain_map(game), float(jnp.finfo(P.dtype).eps)
    thorough = effort.depth >= full_depth(P.dtype)
    # A player with nothing at stake may have P = 0, which no relative residual can approach. It is snapped to zero.
    others = game.R * ~(game.owns & la.t(game.owns))
    negligible = jnp.where(la.all(game.Q == 0) & la.all(others == 0), eps**0.5, 0)

    def advance(state: _State) -> _State:
        parts, result = terms(game, state.K, state.P), state.result
        stein = stein_form(la, parts.closed_loop, result.shift, game.discrete)
        change, decayed = double(la, stein, parts.residual, jnp.where(state.live, effort.depth, 0), eps**0.5)
        P = state.P + change
        size = la.norm(P)
        good = (decayed | ~thorough) & jnp.all(size < jnp.inf, 0)
        P = jnp.where(good, P, state.P)
        error, history = jnp.where(good, gains(P) - state.K, 0), state.history
        if history is not None:
            remember = state.remember & good & (state.step >= effort.plain_steps)
            history, P, error = mix(la, history, state.step, P, error, remember)
        P = jnp.where(size < negligible, 0, P)
        K = jnp.where(good, gains(P) - (1 - effort.damping) * error, (state.K + state.safe_K) / 2)

        # The first P is only a guess of the value of the first K, so its residual says nothing of equilibrium.
        judged = state.live & state.remember & good
        residual = jnp.where(judged, relative_residual(game, parts), jnp.inf)
        moved = jnp.where(judged, jnp.max(la.norm(change) / jnp.where(size > 0, size, 1), 0), jnp.inf)
        converged = (residual <= aim) & (moved <= 10 * aim)
        progress = (residual < 0.7 * state.least) | (moved < 0.7 * state.least_change)
        idle = jnp.where(progress, 0, state.idle + 1)
        least = jnp.minimum(residual, state.least)
        stalled = idle >= jnp.where(least <= 0.01 * tol, _PATIENCE, effort.max_steps // 3 + _PATIENCE)
        hopeless = state.live & ~good & ((state.step == 0) | ~thorough | (game.players == 1))
        shift = result.shift
        if not game.discrete:
            adapt = state.live & good & (thorough | (state.step < _SHIFT_STEPS))
            shift = jnp.where(adapt, better_shift(la, shift, stein), shift)
        keep = judged & ((residual <= jnp.maximum(least, aim)) | converged)
        result = Iterate(
            jnp.where(keep, state.P, result.P),
            shift,
            result.steps + state.live,
            result.unstable_start | (hopeless & (state.step == 0)),
            result.left_stable_region | (state.live & ~good),
        )
        budget = jnp.where(thorough & (least < tol**0.5), 3, 1) * effort.max_steps  # Finish what is nearly done.
        live = state.live & ~(converged | stalled | hopeless) & (state.step + 1 < budget)
        safe_K, least_change = jnp.where(good, state.K, state.safe_K), jnp.minimum(moved, state.least_change)
        return _State(state.step + 1, K, P, safe_K, history, good, least, least_change, idle, live, result)

    no, zero, infinite = la.full(K, False, bool), la.full(K, 0, jnp.int32), la.full(K, jnp.inf)
    history = empty_history(la, mixing_window(game), P, K) if mixing_window(game) else None
    result = Iterate(P, first_shift(la, closed_loop(game, K)), zero, no, no)
    start = _State(jnp.int32(0), K, P, K, history, no, infinite, infinite, zero, no | active, result)
    return jax.lax.while_loop(lambda state: jnp.any(state.live), advance, start).result
