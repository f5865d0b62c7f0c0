"""The coupled Riccati equations. Every solver, certificate and derivative takes them from here.

With u = −Kx and the closed loop Ac = A − BK, player i's value x'P_i x obeys

    Ac'P_i + P_i Ac + W_i = 0,    or in discrete time    Ac'P_i Ac − P_i + W_i = 0,

where W_i = Q_i + K'R_i K − K'cross_i − cross_i'K, and player i's rows of K make its own equation stationary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.laned.inverse import inverse
from jnzs.laned.least_squares import careful_inverse
from jnzs.laned.lyapunov import half_rate
from jnzs.laned.stacked import Game


class Terms(NamedTuple):
    """residual = drift + drift' + weight, for each player."""

    residual: Array
    drift: Array
    weight: Array
    closed_loop: Array


def closed_loop(game: Game, K: Array) -> Array:
    return game.A - game.la.mm(game.B, K)


def stage_weight(game: Game, K: Array) -> Array:
    """W: each player's running cost is x'W[i]x. Only its symmetric part counts."""
    la = game.la
    pull = la.mm(game.R, K) if game.cross is None else la.mm(game.R, K) - 2 * game.cross
    return game.Q + la.mm(la.t(pull), K)


def _slope_map(game: Game) -> Callable[[Array], Array]:
    """The function from P to the m×n matrix with the rows B_i'P_i. Players are padded to equally many inputs."""
    la, width = game.la, max(game.inputs)
    real = (np.arange(width) < np.array(game.inputs)[:, None]).ravel()

    def select(matrix: Array, rows: np.ndarray) -> Array:
        return matrix if real.all() else jnp.take(matrix, rows, la.row, mode="clip")

    steering = la.split_rows(select(la.t(game.B), np.cumsum(real) - 1), game.players)
    return lambda P: select(la.join_rows(la.mm(steering, P)), np.flatnonzero(real))


def curvature(game: Game, P: Array) -> Array:
    """The m×m matrix that multiplies K in the stationarity conditions. Its diagonal blocks must be definite."""
    la = game.la
    if not game.discrete:
        return game.own_rows(game.R)
    return game.own_rows(game.R) + la.mm(_slope_map(game)(P), game.B)


def own_blocks(game: Game, matrix: Array) -> Array:
    """The diagonal blocks of an m×m matrix, one per player."""
    return jnp.where(game.same_owner, matrix, 0)


def own_weights(game: Game) -> Array:
    """The block diagonal matrix of the R_ii."""
    return own_blocks(game, game.own_rows(game.R))


def own_inverse(game: Game) -> Array:
    return inverse(game.la, own_weights(game)) if game.own_inverse is None else game.own_inverse


def gain_map(game: Game) -> Callable[[Array], Array]:
    """The function P ↦ K that makes every player's own equation stationary."""
    la, slopes = game.la, _slope_map(game)

    def invert(P: Array) -> Array:
        matrix = curvature(game, P)
        return careful_inverse(la, matrix).coefficients if game.inputs_coupled else inverse(la, matrix)

    fixed = None if game.discrete else invert(game.Q) if game.inputs_coupled else own_inverse(game)

    def gains(P: Array) -> Array:
        slope = slopes(P)
        if game.discrete:
            slope = la.mm(slope, game.A)
        if game.cross is not None:
            slope = slope + game.own_rows(game.cross)
        return la.mm(invert(P) if fixed is None else fixed, slope)

    return gains


def gain_slopes(game: Game, K: Array, P: Array) -> Array:
    """H: a small change δK moves player i's residual by H[i]'δK + δK'H[i]. At an equilibrium its own rows vanish."""
    la = game.la
    onward = la.mm(P, closed_loop(game, K)) if game.discrete else P
    return la.mm(game.R, K) - la.mm(la.t(game.B), onward) - (0 if game.cross is None else game.cross)


def terms(game: Game, K: Array, P: Array) -> Terms:
    """The residual of P as the value of the gains K. With K = gain_map(game)(P), it is the Riccati residual."""
    la, loop = game.la, closed_loop(game, K)
    drift, weight = half_rate(la, loop, P, game.discrete), stage_weight(game, K)
    return Terms(la.sym(2 * drift + weight), drift, weight, loop)


def relative_residual(game: Game, parts: Terms, scale: Array | None = None) -> Array:
    """max_i ‖residual_i‖ / (2‖drift_i‖ + ‖weight_i‖), after multiplying the entries by `scale`."""
    la = game.la
    weight = parts.weight if game.cross is None else la.sym(parts.weight)
    residual, drift, weight = (
        la.norm(x if scale is None else x * scale) for x in (parts.residual, parts.drift, weight)
    )
    size = 2 * drift + weight
    # An overflow in the denominator must not pass for a small residual.
    return jnp.max(jnp.where(size < jnp.inf, residual / jnp.where(size > 0, size, 1), jnp.inf), 0)
