"""Linear systems with J = ∂F/∂P, the Jacobian of the coupled Riccati equations at an equilibrium.

J is the closed loop's Lyapunov operator plus the terms by which one player's gain moves another's value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.anderson import History, empty_history, mix
from jnzs.laned.batching import in_chunks, merge_vmap, on_devices
from jnzs.laned.equations import closed_loop, gain_map, gain_slopes
from jnzs.laned.krylov import minimise_residual, stack_dot
from jnzs.laned.layout import Layout
from jnzs.laned.lyapunov import double, full_depth, half_rate, rough_factors, roughly, stein_form
from jnzs.laned.stacked import Game
from jnzs.nash.auto.iterate import mixing_window

_ROUGH_STEPS = 36
_BRISK = 12  # Doublings within which the closed loop must decay for a rough solve to see all its modes.


@functools.cache
def jacobian_solver(transposed: bool, devices: tuple[jax.Device, ...]) -> Callable[[Any], tuple[Array, Array]]:
    """From a batch of (game, P, shift, residual, rhs) to x with J x = rhs or J'x = rhs, and where J is singular."""

    def chunk(la: Layout, batch: Any) -> tuple[Array, Array]:
        x, singular = _solve(batch[0].packed(la), *map(la.pack, batch[1:]), transposed=transposed)
        return la.unpack(x), la.unpack(singular)

    return merge_vmap(jax.jit(lambda batch: on_devices(in_chunks(chunk, batch[0].states), devices, 32)(batch)))


class _Operator(NamedTuple):
    """J y = (the Lyapunov operator of `loop`) y + spread(gather(y)), where gather(y) has the shape of the gains."""

    loop: Array
    gather: Callable[[Array], Array]
    spread: Callable[[Array], Array]


def _operator(game: Game, P: Array, transposed: bool) -> _Operator:
    la = game.la
    K, move_gains = jax.linearize(gain_map(game), P)
    loop, slopes = closed_loop(game, K), gain_slopes(game, K, P)

    def move_residuals(change: Array) -> Array:
        return 2 * la.mm(la.t(slopes), change)

    if not transposed:
        return _Operator(loop, move_gains, move_residuals)

    def gather(y: Array) -> Array:
        return 2 * la.sum(la.mm(slopes, y), 0)[0]

    return _Operator(la.t(loop), gather, lambda change: jax.linear_transpose(move_gains, P)(change)[0])


def _solve(game: Game, P: Array, shift: Array, residual: Array, rhs: Array, *, transposed: bool) -> tuple[Array, Array]:
    """First iterate as the solver's quick attempt does. Where that falls short, a Krylov method finishes.

    The latter converges also at equilibria that repel the Lyapunov iteration.
    """
    la, eps = game.la, float(jnp.finfo(P.dtype).eps)
    J, tol, rhs = _operator(game, P, transposed), eps**0.62, la.sym(rhs)
    stein = stein_form(la, J.loop, shift, game.discrete)

    def apply(y: Array) -> Array:
        return la.sym(2 * half_rate(la, J.loop, y, game.discrete) + J.spread(J.gather(y)))

    def norm(y: Array) -> Array:
        return jnp.sqrt(stack_dot(la, y, y))

    def regular(x: Array, uncoupled: Array) -> Array:
        # Near a fold P is only accurate to the root of the residual, so such growth cannot be told from infinite.
        return norm(x) * jnp.sqrt(jnp.maximum(residual, eps)) <= 0.1 * uncoupled

    # A right-hand side that is not finite is the caller's own, and is passed on. The rest is scaled for float32.
    scale = jnp.max(la.max(jnp.abs(rhs)), 0)
    rhs = jnp.where((scale > 0) & (scale < jnp.inf), rhs / scale, 0)
    factors, window = rough_factors(la, stein), max(mixing_window(game), 1)

    def advance(state: tuple[Array, Array, History, Array, Array]) -> tuple[Array, Array, History, Array, Array]:
        step, x, history, first, size = state
        change, live = roughly(la, factors, apply(x) - rhs), size > tol * first
        history, mixed, _ = mix(la, history, step, x + change, J.gather(change), live & (step > 0))
        size = jnp.where(live, norm(change), size)
        return step + 1, jnp.where(live, mixed, x), history, jnp.where(step == 0, size, first), size

    _, brisk = double(la, stein, jnp.zeros_like(game.A), _BRISK, 0.1)
    history, nothing = empty_history(la, window, rhs, J.gather(rhs)), la.full(game.A, 0)
    start = jnp.int32(0), jnp.zeros_like(rhs), history, nothing, nothing + brisk
    _, x, _, first, size = jax.lax.while_loop(
        lambda s: (s[0] < _ROUGH_STEPS) & jnp.any(s[4] > tol * s[3]), advance, start
    )
    pending = ~(brisk & (size <= tol * first) & regular(x, first))

    def finish() -> tuple[Array, Array]:
        def precondition(y: Array) -> Array:
            return double(la, stein, y, jnp.where(pending, full_depth(P.dtype), 0), eps**0.5)[0]

        guess = jnp.where(size < 1e-3 * first, x, 0)
        whole, rest = precondition(jnp.where(pending, jnp.stack([rhs, rhs - apply(guess)]), 0))
        share = tol * norm(whole) / jnp.maximum(norm(rest), jnp.finfo(P.dtype).tiny)
        found, left = minimise_residual(la, lambda y: precondition(apply(y)), rest, share, 32, 400)
        found += guess
        return jnp.where(pending, found, x), pending & ~((left <= share) & regular(found, norm(whole)))

    x, singular = jax.lax.cond(jnp.any(pending), finish, lambda: (x, pending))
    return x * scale, singular
