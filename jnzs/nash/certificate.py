"""Decide whether values P are an equilibrium, from the game and P alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.laned.equations import Terms, curvature, gain_map, own_blocks, own_inverse, relative_residual, terms
from jnzs.laned.inverse import inverse, is_definite
from jnzs.laned.layout import Layout
from jnzs.laned.lyapunov import double, full_depth, half_rate, stein_form
from jnzs.laned.stacked import Game, Units
from jnzs.problem.status import Status, first_failure

_COUPLING = 30


def default_tolerance(dtype: jax.typing.DTypeLike) -> float:
    """The largest relative residual that counts as success."""
    return 1e-8 if dtype == jnp.float64 else 1e-4


def default_aim(dtype: jax.typing.DTypeLike) -> float:
    """The relative residual at which the iterations stop, unless rounding stops them sooner."""
    return 1e-11 if dtype == jnp.float64 else 2e-6


class Verdict(NamedTuple):
    K: Array
    residual: Array
    code: Array  # SUCCESS, MARGINAL, INACCURATE or NOT_FOUND
    accurate: Array  # Whether P is known to be as near to the true values of the gains K as was asked.


def certify(
    game: Game, units: Units, P: Array, shift: Array, tol: float, active: ArrayLike = True, accuracy: ArrayLike = 1.0
) -> Verdict:
    """Check the residual, in natural units and in the user's, and prove that the closed loop is stable.

    A stable closed loop is not enough. P solves the game exactly only after a change of each Q_i by ε, the size of
    the residual and of rounding, and such a change moves a pole that should lie on the boundary by √ε or more.
    So the stabilising solution must be shown to survive every change of that size.
    """
    la, eps = game.la, float(jnp.finfo(P.dtype).eps)
    K = gain_map(game)(P)
    parts = terms(game, K, P)
    shrink = la.max(1 / units.state) * units.state
    natural = relative_residual(game, parts)
    residual = jnp.maximum(natural, relative_residual(game, parts, 1 / (shrink * la.t(shrink))))
    # Rounding in P reaches the residual through A and through the gains; a residual far above that is unconverged.
    size, scale = la.norm(P), la.norm(parts.weight) + 2 * la.norm(parts.drift)
    noise = eps * size * (la.norm(game.A) + la.sum(game.B * game.B) * jnp.max(size, 0)) / jnp.where(scale > 0, scale, 1)
    near = natural <= jnp.clip(10 * jnp.max(noise, 0), tol, max(tol, 0.01))
    if game.discrete:
        near &= is_definite(la, la.sym(own_blocks(game, curvature(game, P))))

    slack = 1.5 * la.norm(parts.residual) + eps / 2 * scale
    margin = la.sum(slack + eps * size * la.norm(parts.closed_loop), 0)[0] / accuracy
    evident = _is_evidently_stable(game, K, P, parts, margin)
    doubtful = near & active & ~evident
    robust, error = jax.lax.cond(
        jnp.any(doubtful),
        lambda: _is_robustly_stable(game, K, P, parts.closed_loop, shift, slack, doubtful),
        lambda: (jnp.zeros_like(evident), jnp.zeros_like(margin)),
    )
    code = first_failure(
        (~near, Status.NOT_FOUND), (residual > tol, Status.INACCURATE), (~(evident | robust), Status.MARGINAL)
    )
    return Verdict(K, residual, code, evident | (error <= accuracy))


def _is_evidently_stable(game: Game, K: Array, P: Array, parts: Terms, margin: Array) -> Array:
    """The cheap proof, for games that weigh every state: Σ P_i is a Lyapunov function.

    The running costs must exceed `margin` even without the part that each player could save by its own input.
    """
    la = game.la
    own = game.own_rows(game.R)
    slope = la.mm(own, K) if game.cross is None else la.mm(own, K) - game.own_rows(game.cross)
    avoidable = la.mm(la.t(slope), la.mm(own_inverse(game), slope))
    unavoidable = la.sym(la.sum(parts.weight, 0)[0] - avoidable) - margin * la.eye(game.A)
    return is_definite(la, jnp.stack([unavoidable, la.sum(P, 0)[0]])).all(0)


def _is_robustly_stable(
    game: Game, K: Array, P: Array, loop: Array, shift: Array, slack: Array, active: Array
) -> tuple[Array, Array]:
    """The general proof, and a bound on the relative error of P.

    X ⪰ 0 with Ac'X + XAc ≈ −I shows that Ac is stable. By the bounded real lemma, a player's stabilising solution
    survives a change of Q_i by ε if ε ‖G‖∞² < 1, for G(s) = (s − Ac)⁻¹ B R^(−1/2). And ‖G‖∞ is at most twice the
    sum of G's Hankel singular values, which X and the controllability Gramian Y give.
    """
    la, eye, eps = game.la, game.la.eye(loop), float(jnp.finfo(P.dtype).eps)
    ease = inverse(la, own_blocks(game, curvature(game, P))) if game.discrete else own_inverse(game)
    S = la.mm(game.B, la.mm(ease, la.t(game.B)))
    stein = stein_form(la, loop, shift, game.discrete)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), stein, stein.adjoint(la))
    loops, weights = jnp.stack([loop, la.t(loop)]), jnp.stack([jnp.broadcast_to(eye, loop.shape), S])

    entries = jnp.abs(game.A) + la.mm(jnp.abs(game.B), jnp.abs(K))  # What the rounding of Ac is relative to.

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, gramians, defect, stable, live = carry
        change, decayed = double(la, both, defect, jnp.where(live, full_depth(P.dtype), 0), eps**0.5)
        gramians = jnp.where(live, gramians + change, gramians)
        defect = weights + 2 * la.sym(half_rate(la, loops, gramians, game.discrete))
        rounding = eps * la.norm(la.mm(jnp.abs(gramians[0]), entries))
        stable |= live & decayed[0] & (la.norm(defect[0]) + rounding < 0.9)
        return count + 1, gramians, defect, stable, live & decayed[0] & ~stable

    start: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(weights), weights, jnp.zeros_like(active), active
    _, (X, Y), _, stable, _ = jax.lax.while_loop(lambda carry: (carry[0] < 4) & jnp.any(carry[4]), refine, start)
    # The lemma holds the other players' gains fixed. Their errors count too, and are allowed for by a wide factor.
    gain = 4 * _hankel_sum(la, X, Y) ** 2 * (1 if game.players == 1 else _COUPLING)
    size = la.norm(P)
    return stable & (gain * jnp.max(slack, 0) < 1), jnp.max(slack * la.norm(X) / jnp.where(size > 0, size, 1), 0)


def _hankel_sum(la: Layout, X: Array, Y: Array) -> Array:
    """A bound on Σσ, where the σ² are the eigenvalues of XY, that is sharp when one of them dominates."""
    product = la.mm(X, Y)
    squares = jnp.abs(la.trace(product))
    # The largest σ² is at least Σσ⁴ / Σσ², and the other n − 1 share what is left.
    largest = jnp.clip(la.sum(product * la.t(product)) / jnp.where(squares > 0, squares, 1), 0, squares)
    n = X.shape[la.row]
    largest = jnp.maximum(largest, squares / n)
    return jnp.sqrt(largest) + jnp.sqrt((n - 1) * (squares - largest))
