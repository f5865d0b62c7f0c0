"""Decide whether values P are an equilibrium, from the game and P alone.

Three things are asked of the gains K = best_gains(P):

1. The Riccati residual is small, both in natural units and in the user's.
2. Each player's condition marks a minimum.
3. The closed loop is stable, and not merely by the grace of rounding. P solves the game exactly only after a change
   of each Q_i by the residual ε, and that moves a pole which should lie on the boundary by √ε or more. So the
   stabilising solution must survive every change of that size.

Stability itself is proved, by a Lyapunov function. Survival is proved for one player. With several, the tests hold
the others' gains fixed, and the general one allows for their errors by a factor that is only a rule of thumb.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.game.equations import Terms, closed_loop, relative_residual, terms
from jnzs.game.instant import best_gains, block_inverse, curvature, is_convex, is_regular
from jnzs.game.scaling import Units, input_prices
from jnzs.game.stacked import Gains, Game, Values
from jnzs.numerics.inverse import is_definite
from jnzs.numerics.lyapunov import Stein, lyapunov_operator, stein_form, sum_series
from jnzs.numerics.matrices import Count, Flag, Scalar, Square, congruence, identity_like, norm, square_norm, trace
from jnzs.numerics.precision import epsilon
from jnzs.problem.status import Code, Status, first_failure

_COUPLING_ALLOWANCE = 30  # The rule of thumb: by how much the other players' errors may magnify a player's own.
_RESIDUAL_ALLOWANCE = 1.5  # The computed residual is itself rounded.
_NOISE_ALLOWANCE = 10  # A residual within this factor of what rounding explains has converged as far as it can.
_FAR = 0.01  # No rounding excuses a relative residual above this.
_GRAMIAN_REFINEMENTS = 4
_LARGEST_DEFECT = 0.9  # A'X + XA = −I + D proves stability as long as ‖D‖ < 1.


class Verdict(NamedTuple):
    K: Gains
    residual: Scalar
    code: Code  # SUCCESS, MARGINAL, INACCURATE, NOT_CONVEX, SINGULAR_COUPLING or NOT_FOUND


def certify(game: Game, units: Units, P: Values, tol: float, shift: Scalar | None, accuracy: float = 1.0) -> Verdict:
    """Judge the values P of a game in its natural units.

    Args:
        game: the game in natural units.
        units: those units.
        P: the values to judge.
        tol: the largest relative residual that passes.
        shift: a Cayley shift for the closed loop. With None, only the cheap test of stability is made, and MARGINAL
            says no more than that it failed.
        accuracy: the cheap test also shows that the relative error of P, as the value of K, is below this.
    """
    K = best_gains(game, P)
    parts = terms(game, K, P)
    natural = relative_residual(parts)
    relative = jnp.min(units.state) / units.state
    in_user_units = Terms(*(part * jnp.outer(relative, relative) for part in parts))
    residual = jnp.maximum(natural, relative_residual(in_user_units))
    converged = natural <= jnp.clip(_NOISE_ALLOWANCE * _rounding_floor(game, P, parts), tol, max(tol, _FAR))

    slack = _RESIDUAL_ALLOWANCE * norm(parts.residual) + epsilon(P.dtype) / 2 * parts.size
    stable = _is_evidently_stable(game, K, P, parts, slack / accuracy, accuracy)
    if shift is not None:
        stable = jax.lax.cond(
            converged & ~stable, lambda: _is_robustly_stable(game, K, P, shift, slack), lambda: stable
        )
    checks = [(~converged, Status.NOT_FOUND)]
    if game.discrete or game.leader is not None:  # Otherwise G does not depend on P, and `validate` has judged it.
        checks.append((~is_convex(game, P), Status.NOT_CONVEX))
    if game.leader is not None:
        checks.append((~is_regular(game, P), Status.SINGULAR_COUPLING))
    code = first_failure(*checks, (residual > tol, Status.INACCURATE), (~stable, Status.MARGINAL))
    return Verdict(K=K, residual=residual, code=code)


def _rounding_floor(game: Game, P: Values, parts: Terms) -> Scalar:
    """The relative residual that the rounding of P causes, through A and through the gains."""
    size = norm(P)
    noise = epsilon(P.dtype) * size * (norm(game.A) + square_norm(game.B) * jnp.max(size))
    return jnp.max(noise / jnp.where(parts.size > 0, parts.size, 1))


def _is_evidently_stable(
    game: Game, K: Gains, P: Values, parts: Terms, slack: Float[Array, " players"], accuracy: float
) -> Flag:
    """The cheap test, for games that weigh every state: ΣP_i is a Lyapunov function.

    Its rate of decrease ΣW_i must exceed the slack even without the part that each player could save by its own input.
    """
    slope = game.own_rows(game.R) @ K - game.own_rows(game.N.mT)
    avoidable = congruence(block_inverse(game, input_prices(game)), slope)
    margin = jnp.sum(slack + epsilon(P.dtype) / accuracy * norm(P) * norm(closed_loop(game, K)))
    unavoidable = jnp.sum(parts.weight, 0) - avoidable - margin * identity_like(game.A)
    return is_definite(jnp.stack([unavoidable, jnp.sum(P, 0)])).all()


def _is_robustly_stable(game: Game, K: Gains, P: Values, shift: Scalar, slack: Float[Array, " players"]) -> Flag:
    """The general test. X ⪰ 0 with Ac'X + XAc ≈ −I proves that Ac is stable.

    By the bounded real lemma, a player's stabilising solution survives a change of Q_i by ε if ε ‖T‖∞² < 1, for
    T(s) = (s − Ac)⁻¹ B G^(−1/2). And ‖T‖∞ is at most twice the sum of T's Hankel singular values, which X and the
    controllability Gramian Y give.
    """
    S = congruence(block_inverse(game, curvature(game, P)), game.B.T)
    X, Y, stable = _gramians(game, K, S, shift)
    gain = (2 * _hankel_sum(X, Y)) ** 2 * (1 if game.players == 1 else _COUPLING_ALLOWANCE)
    return stable & (gain * jnp.max(slack) < 1)


class _Gramians(NamedTuple):
    count: Count
    both: Float[Array, "2 n n"]
    defects: Float[Array, "2 n n"]
    decays: Flag
    proved: Flag


def _gramians(game: Game, K: Gains, S: Square, shift: Scalar) -> tuple[Square, Square, Flag]:
    """X with Ac'X + XAc = −I and Y with AcY + YAc' = −S, refined until X proves stability; and whether it does."""
    Ac, eps = closed_loop(game, K), epsilon(K.dtype)
    loops, weights = jnp.stack([Ac, Ac.T]), jnp.stack([identity_like(Ac), S])
    stein = stein_form(Ac, shift, game.discrete)
    steins = jax.tree.map(lambda *pair: jnp.stack(pair), stein, stein.adjoint())
    entries = jnp.abs(game.A) + jnp.abs(game.B) @ jnp.abs(K)  # What the rounding of Ac is relative to.

    def refine(state: _Gramians) -> _Gramians:
        corrections, decays = sum_series(Stein(*steins), state.defects, eps**0.5)
        both = state.both + corrections
        defects = weights + lyapunov_operator(loops, both, game.discrete)
        proved = decays & (norm(defects[0]) + eps * norm(jnp.abs(both[0]) @ entries) < _LARGEST_DEFECT)
        return _Gramians(count=state.count + 1, both=both, defects=defects, decays=decays, proved=proved)

    def unfinished(state: _Gramians) -> Flag:
        return state.decays & ~state.proved & (state.count < _GRAMIAN_REFINEMENTS)

    start = _Gramians(jnp.int32(0), jnp.zeros_like(weights), weights, decays=jnp.bool_(True), proved=jnp.bool_(False))
    end = jax.lax.while_loop(unfinished, refine, start)
    return end.both[0], end.both[1], end.proved


def _hankel_sum(X: Square, Y: Square) -> Scalar:
    """A bound on Σσ, where the σ² are the eigenvalues of XY, that is sharp when one of them dominates."""
    n, product = len(X), X @ Y
    squares = jnp.abs(trace(product))
    # The largest σ² is at least Σσ⁴ / Σσ², and the other n − 1 share what is left.
    largest = jnp.clip(jnp.sum(product * product.T) / jnp.where(squares > 0, squares, 1), squares / n, squares)
    return jnp.sqrt(largest) + jnp.sqrt((n - 1) * (squares - largest))
