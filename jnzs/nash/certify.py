"""Decide whether values P are an equilibrium, from the game and P alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.linalg.inverse import inverse, is_definite
from jnzs.linalg.lyapunov import double, full_depth, half_rate, stein_form
from jnzs.nash.equations import curvature, gain_map, relative_residual, terms
from jnzs.nash.game import Game, Units
from jnzs.problem.status import Status, first_failure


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
    error: Array  # A bound on how far P is from the true values of the gains K, relative to P.


def certify(game: Game, units: Units, P: Array, shift: Array, tol: float, active: ArrayLike = True) -> Verdict:
    """Check the residual, in natural units and in the user's, and prove stability with a Lyapunov function.

    X ⪰ 0 with Ac'X + XAc ≈ −I shows that Ac is stable. That is not enough: P solves the game exactly only after
    a change of Q_i by ε_i, the size of the residual and of rounding, and such a change moves a pole that should
    lie on the boundary by √ε_i or more. If 4 ε_i X S_i X ≺ I, then P_i − 2ε_i X satisfies player i's Riccati
    inequality for every such change, so its stabilising solution exists for the true Q_i as well.
    """
    la, eye, eps = game.la, game.la.eye(game.A), float(jnp.finfo(P.dtype).eps)
    K = gain_map(game)(P)
    parts = terms(game, K, P)
    shrink = la.max(1 / units.state) * units.state
    residual = jnp.maximum(relative_residual(game, parts), relative_residual(game, parts, 1 / (shrink * la.t(shrink))))
    near = residual <= max(tol, tol**0.5)

    loop = parts.closed_loop
    depth = jnp.where(near & active, full_depth(P.dtype), 0)
    X, decayed = double(la, stein_form(la, loop, shift, game.discrete), eye + jnp.zeros_like(loop), depth, 1e-3)
    defect = la.norm(eye + 2 * la.sym(half_rate(la, loop, X, game.discrete)))
    margin = 2 * eps * la.norm(X) * (la.norm(game.A) + la.norm(loop))

    own = jnp.where(game.same_owner, curvature(game, P), 0)
    exposure = la.mm(la.t(game.B), la.mm(X, loop) if game.discrete else X)
    exposure = la.sum(game.owns * la.sum(exposure * la.mm(inverse(la, own), exposure), la.col))
    slack = la.norm(parts.residual) + eps * (la.norm(parts.weight) + 2 * la.norm(parts.drift))
    robust = decayed & (defect + margin < 0.5) & jnp.all(16 * slack * exposure < 1, 0)

    minimum = is_definite(la, la.sym(own)) if game.discrete else True
    code = first_failure(
        (~(near & decayed & minimum), Status.NOT_FOUND), (residual > tol, Status.INACCURATE), (~robust, Status.MARGINAL)
    )
    size = la.norm(P)
    return Verdict(K, residual, code, jnp.max(slack * la.norm(X) / jnp.where(size > 0, size, 1), 0))
