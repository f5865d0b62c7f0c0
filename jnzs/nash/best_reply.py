"""What one player saves by its best reply to the others' laws.

Against those laws, player i faces an LQR problem. Let K* and k* solve it, and let G be the cost's curvature in the
input there. Completing the square shows that the given law costs more by

    ∫ exp(−ρt) δ'Gδ dt,    where δ = (K_i − K*) x + k_i − k*,

along the given closed loop. Unlike a difference of two costs, this has no cancellation and is never negative.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.game.affine import AffineGame, Offsets, affine_part
from jnzs.game.equations import closed_loop, evaluate_gains
from jnzs.game.instant import curvature
from jnzs.game.stacked import Gains, Game
from jnzs.nash.offsets import solve_offsets
from jnzs.nash.solve import solve
from jnzs.numerics.masking import frozen_unless
from jnzs.numerics.matrices import Count, Flag, Scalar, Square, congruence, identity_like, sym
from jnzs.numerics.precision import default_aim, default_tolerance
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Code, Status, first_failure

_SAME_INPUT = 10  # Steady inputs that agree to this many tolerances count as the same.


class Saving(NamedTuple):
    """From x a player saves x'Px + 2p'x + v; without a discount, also `rate` per unit of time for ever."""

    P: Square
    p: Float[Array, " n"]
    v: Scalar
    rate: Scalar
    infinite: Flag
    code: Code


def best_saving(game: AffineGame, K: Gains, k: Offsets | None, i: Count, Y: Float[Array, "m m"]) -> Saving:
    """Player i's saving against the stabilising law (K, k), where a change v of its own inputs moves u by Yv."""
    owns = (game.quadratic.owner == i)[:, None]
    offsets = jnp.zeros_like(K[:, 0]) if k is None else k
    reply = _reply_game(game, i, K - Y @ K, offsets - Y @ offsets, Y)
    lqr = reply.quadratic
    costs = Costs([lqr.Q[0]], [[lqr.R[0]]], cross=[[lqr.N[0]]])
    best = solve(Model(lqr.A, [lqr.B], dt=game.dt), costs, K0=[owns * K], throw=False)
    best_K, best_P = best.K[0], jnp.stack(best.P)

    # A leader's weight along the reaction can be indefinite, and in continuous time its cost is then unbounded.
    concave = (best.result == Status.NOT_POSITIVE_DEFINITE) & (not lqr.discrete)
    infinite = concave | (best.result == Status.NO_SOLUTION) | (best.result == Status.UNSTABLE_START)
    # A best reply on the stability boundary is not attained, but its cost is still the infimum.
    code = jnp.where(infinite | (best.result == Status.MARGINAL), 0, best.result.code)

    G = curvature(lqr, best_P)
    waste = _waste_game(reply, owns * K, owns[:, 0] * offsets, G)
    gain_error = owns * K - best_K
    P = evaluate_gains(waste.quadratic, gain_error)[0]
    zero = jnp.zeros((), K.dtype)
    saving = Saving(P=P[0], p=jnp.zeros_like(K[0]), v=zero, rate=zero, infinite=infinite, code=code)
    if k is None:
        return saving

    found = solve_offsets(*frozen_unless(best.success, (reply, best_K, best_P)))
    part = affine_part(waste, gain_error, P, jnp.where(infinite, 0, owns[:, 0] * k - found.k))
    slack = (
        _SAME_INPUT * default_tolerance(K.dtype) * owns[:, 0] * (jnp.abs(K) @ jnp.abs(part.steady_state) + jnp.abs(k))
    )
    return saving._replace(
        p=part.p[0],
        v=part.v[0],
        rate=jnp.where(part.cost_rate[0] > slack @ jnp.abs(G) @ slack, part.cost_rate[0], 0),
        code=first_failure((code != Status.SUCCESS, code), (~infinite, found.certify(best.residual, None))),
    )


def _reply_game(game: AffineGame, i: Count, K: Gains, k: Offsets, Y: Float[Array, "m m"]) -> AffineGame:
    """Player i alone, with the input v in u = −Kx − k + Yv.

    v keeps all m entries, so that the players' problems stack. Those of the others move nothing and stay at zero.
    """
    whole = game.quadratic
    n, m = whole.B.shape
    T = jnp.block([[identity_like(game.A), jnp.zeros_like(game.B)], [-K, Y]])  # From (x, v) to (x, u + k).
    form = sym(congruence(whole.form[i], T))
    # A weight that cancels to rounding is zero. Its sign would otherwise decide whether the cost is bounded.
    is_rounding = jnp.abs(form) <= default_aim(K.dtype) * congruence(jnp.abs(whole.form[i]), jnp.abs(T))
    form -= jax.lax.stop_gradient(jnp.where(is_rounding, form, 0))
    form = form.at[n:, n:].add(identity_like(Y) * (whole.owner != i))
    slope = game.linear[i] + whole.form[i] @ (jnp.pad(-k, (n, 0)) - game.origin[i])
    return dataclasses.replace(
        game,
        quadratic=Game(A=closed_loop(whole, K), B=whole.B @ Y, form=form[None], inputs=(m,), discrete=whole.discrete),
        A=game.A - game.B @ K,
        B=game.B @ Y,
        drift=game.drift - game.B @ k,
        origin=jnp.zeros_like(slope)[None],
        linear=(slope @ T)[None],
        constant=jnp.zeros(1, K.dtype),
    )


def _waste_game(reply: AffineGame, K: Gains, k: Offsets, G: Float[Array, "m m"]) -> AffineGame:
    """The closed loop under the player's given law, with an input δ that moves nothing and costs δ'Gδ."""
    lqr, no_effect = reply.quadratic, jnp.zeros_like(reply.B)
    form = jnp.pad(G, (lqr.states, 0))[None]
    return dataclasses.replace(
        reply,
        quadratic=dataclasses.replace(lqr, A=closed_loop(lqr, K), B=no_effect, form=form),
        A=reply.A - reply.B @ K,
        B=no_effect,
        drift=reply.drift - reply.B @ k,
        linear=jnp.zeros_like(reply.linear),
    )
