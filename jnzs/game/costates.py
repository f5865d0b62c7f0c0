"""The equations of an open-loop game, in which each player commits to a signal u_i(t) at the start.

Along the equilibrium, player i's costate is P_i x and u = −Kx, with [G_i K − H_i]_i = 0 as in instant.py and

    continuous time    −dP_i/dt = A'P_i + P_i Ac + Q_i − N_i K
    discrete time       P_i(t)  = A'P_i(t + dt) Ac + Q_i − N_i K

The left factor is A, not Ac, since the others' signals do not answer a deviation. So P_i is not symmetric, and
x'P_i x is not a cost. The conditions mark a minimum if each player's problem is convex with the others absent.

Engwerda, "LQ Dynamic Optimization and Differential Games" (2005), chapter 7.
"""

from jaxtyping import Array, Float

from jnzs.game.equations import closed_loop
from jnzs.game.instant import block_inverse, nash_conditions
from jnzs.game.stacked import Gains, Game, Values
from jnzs.numerics.matrices import congruence, sym


def costate_motion(game: Game, K: Gains, P: Values) -> tuple[Values, Values]:
    """The terms of the equation that hold P: A'P and P Ac, or in discrete time A'P Ac and −P."""
    if game.discrete:
        return game.A.T @ P @ closed_loop(game, K), -P
    return game.A.T @ P, P @ closed_loop(game, K)


def costate_weight(game: Game, K: Gains) -> Values:
    """Q_i − N_i K."""
    return game.Q - game.N @ K


def gains_alone(game: Game, Z: Values) -> Float[Array, "players m n"]:
    """Each player's best gain if it were alone and had the value Z_i. The others' rows are zero."""
    G, H = nash_conditions(game, Z)
    return game.owns * (block_inverse(game, game.own_blocks(G)) @ H)


def riccati_alone(game: Game, Z: Values) -> Values:
    """Each player's own Riccati equation with the others absent: −dZ_i/dt, or Z_i one step earlier."""
    K = gains_alone(game, Z)
    loop = game.A - game.B @ K
    motion = congruence(Z, loop) if game.discrete else 2 * Z @ loop
    return sym(motion + game.Q + (K.mT @ game.R - 2 * game.N) @ K)
