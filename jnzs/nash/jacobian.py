"""Linear systems with J = ∂F/∂P, the Jacobian of the coupled Riccati equations F(P) = 0 at an equilibrium.

    J δP = Ac'δP_i + δP_i Ac + E_i'δK + δK'E_i,    with E_i = G_i K − H_i and δK the change of the best gains.

The first two terms are the closed loop's Lyapunov operator. By the others, one player's gain moves another's value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jnzs.game.equations import closed_loop
from jnzs.game.instant import gain_gradients, gain_map
from jnzs.game.stacked import Gains, Game, Values
from jnzs.nash.auto.progress import mixing_window
from jnzs.numerics.anderson import Mixing, Sample, mix, start_mixing
from jnzs.numerics.krylov import minimise_residual
from jnzs.numerics.lyapunov import Stein, lyapunov_operator, rough_factors, stein_form, sum_roughly, sum_series
from jnzs.numerics.matrices import Count, Flag, Scalar, Square, sym
from jnzs.numerics.precision import epsilon

_TOLERANCE_EXPONENT = 0.62  # The relative error to aim at is this power of ε.
_QUICK_STEPS = 36  # About twice what most games need.
_BRISK_DEPTH = 12  # Doublings within which the closed loop must decay for a rough solve to see all its modes …
_BRISK_TAIL = 0.1  # … to this size.
_USEFUL_GUESS = 1e-3  # The Krylov method goes on from the quick iteration if that gained so much.
_KRYLOV_WINDOW = 32
_KRYLOV_STEPS = 400
_FOLD_MARGIN = 0.1  # J counts as singular if the error of P could move it by this share of the way there.


class Jacobian(NamedTuple):
    """J y = (the Lyapunov operator of `loop`) y + spread(gather(y)), where gather(y) has the shape of the gains."""

    loop: Square
    gather: Callable[[Values], Gains]
    spread: Callable[[Gains], Values]
    discrete: bool

    def __call__(self, y: Values) -> Values:
        return lyapunov_operator(self.loop, y, self.discrete) + sym(self.spread(self.gather(y)))


def jacobian(game: Game, P: Values, transposed: bool = False) -> Jacobian:
    K, move_gains = jax.linearize(gain_map(game), P)
    Ac, E = closed_loop(game, K), gain_gradients(game, K, P)
    if not transposed:
        return Jacobian(loop=Ac, gather=move_gains, spread=lambda dK: 2 * E.mT @ dK, discrete=game.discrete)
    return Jacobian(
        loop=Ac.T,
        gather=lambda y: 2 * jnp.sum(E @ y, 0),
        spread=lambda dK: jax.linear_transpose(move_gains, P)(dK)[0],
        discrete=game.discrete,
    )


def solve_jacobian(
    game: Game, P: Values, shift: Scalar, residual: Scalar, b: Values, transposed: bool = False
) -> Values:
    """x with J x = b or J'x = b; NaN if J is singular as far as P's relative `residual` lets one tell.

    First it iterates as the solver's first pass does. Where that falls short a Krylov method finishes, which
    converges also at equilibria that repel the Lyapunov iteration.
    """
    J, eps = jacobian(game, P, transposed), epsilon(P.dtype)
    stein, tol = stein_form(J.loop, shift, game.discrete), eps**_TOLERANCE_EXPONENT
    # A right side that is not finite is the caller's own, and is passed on. The rest is scaled for single precision.
    scale = jnp.max(jnp.abs(b))
    b = jnp.where((scale > 0) & (scale < jnp.inf), sym(b) / scale, 0)

    def regular(x: Values, uncoupled: Scalar) -> Flag:
        # Near a fold P is only accurate to the root of the residual, so such growth cannot be told from infinite.
        return _length(x) * jnp.sqrt(jnp.maximum(residual, eps)) <= _FOLD_MARGIN * uncoupled

    quick = _iterate_quickly(J, stein, b, tol, max(mixing_window(game), 1))

    def finish() -> Values:
        def precondition(y: Values) -> Values:
            return sum_series(stein, y, eps**0.5)[0]

        guess = jnp.where(quick.change < _USEFUL_GUESS * quick.first_change, quick.x, 0)
        whole, rest = precondition(jnp.stack([b, b - J(guess)]))
        share = tol * _length(whole) / jnp.maximum(_length(rest), jnp.finfo(P.dtype).tiny)
        x, left = minimise_residual(lambda y: precondition(J(y)), rest, share, _KRYLOV_WINDOW, _KRYLOV_STEPS)
        return jnp.where((left <= share) & regular(guess + x, _length(whole)), guess + x, jnp.nan)

    done = (quick.change <= tol * quick.first_change) & regular(quick.x, quick.first_change)
    return scale * jax.lax.cond(done, lambda: quick.x, finish)


class _State(NamedTuple):
    step: Count
    x: Values
    mixing: Mixing
    first_change: Scalar
    change: Scalar


def _iterate_quickly(J: Jacobian, stein: Stein, b: Values, tol: float, window: int) -> _State:
    """x ← x + (a rough Lyapunov solve on J x − b), with Anderson mixing."""
    factors = rough_factors(stein)
    _, brisk = sum_series(stein, jnp.zeros_like(J.loop), _BRISK_TAIL, _BRISK_DEPTH)

    def step(state: _State) -> _State:
        correction = sum_roughly(factors, J(state.x) - b)
        sample = Sample(output=state.x + correction, error=J.gather(correction))
        mixing, mixed = mix(state.mixing, sample, state.step, remember=state.step > 0)
        first_change = jnp.where(state.step == 0, _length(correction), state.first_change)
        return _State(state.step + 1, mixed.output, mixing, first_change=first_change, change=_length(correction))

    def unfinished(state: _State) -> Flag:
        return brisk & (state.change > tol * state.first_change) & (state.step < _QUICK_STEPS)

    mixing, zero = start_mixing(window, Sample(output=b, error=J.gather(b))), jnp.zeros((), b.dtype)
    start = _State(jnp.int32(0), jnp.zeros_like(b), mixing, first_change=zero, change=zero + 1)
    return jax.lax.while_loop(unfinished, step, start)


def _length(x: Values) -> Scalar:
    return jnp.sqrt(jnp.sum(x * x))
