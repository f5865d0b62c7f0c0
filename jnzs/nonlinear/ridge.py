"""Make the local game convex. Costs of avoidance have indefinite Hessians, so it may have no equilibrium as it is.

A ridge changes K, and K enters the other players' conditions, so it changes the answer too. It is therefore kept as
low as will do, on a ladder of powers of four, whose rung zero is no ridge at all.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnzs.nonlinear.local_game import LocalGame, LocalSolution, PerPlayer, solve_quickly
from jnzs.numerics.matrices import Count, Flag, diagonal, each
from jnzs.problem.status import Status

_RATIO = 4.0
_UNIT_RUNG = 5  # Here the ridge is about the player's weight on its own input.
_TOP_RUNG = 20


class Regularised(NamedTuple):
    solution: LocalSolution
    rung: Count
    ridge: PerPlayer


def with_ridge(local: LocalGame, ridge: PerPlayer) -> LocalGame:
    """The game in which player i also pays ridge[i] (‖x − x̄‖² + ‖u_i − ū_i‖²)."""
    stages = local.stages
    on_state = np.arange(stages.states) < stages.states - 1
    weighed = np.concatenate([np.tile(on_state, (stages.players, 1)), stages.owns[..., 0]], 1)
    pattern = weighed[..., None] * np.eye(weighed.shape[1], dtype=ridge.dtype)
    return LocalGame(
        stages=dataclasses.replace(stages, form=stages.form + each(ridge) * pattern),
        terminal=local.terminal + each(ridge) * np.diag(on_state).astype(ridge.dtype),
    )


def solve_with_least_ridge(local: LocalGame, lowest: Count, like: Regularised) -> Regularised:
    """Climb from the rung `lowest` until the game has an equilibrium. `like` gives the shapes."""
    finite = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(local)))
    unit = _unit(local)

    def climb(tried: Regularised) -> Regularised:
        rung = tried.rung + 1
        ridge = jnp.where(rung == 0, 0, unit * _RATIO ** (rung - _UNIT_RUNG).astype(unit.dtype))
        return Regularised(solution=solve_quickly(with_ridge(local, ridge)), rung=rung, ridge=ridge)

    def unsolved(tried: Regularised) -> Flag:
        return finite & (tried.solution.code != Status.SUCCESS) & (tried.rung < _TOP_RUNG)

    untried = like._replace(solution=like.solution._replace(code=jnp.int32(Status.NOT_FINITE)), rung=lowest - 1)
    return jax.lax.while_loop(unsolved, climb, untried)


def _unit(local: LocalGame) -> PerPlayer:
    """Each player's mean weight on its own input, or else one. As a power of two, it stays put as the path moves."""
    owns = local.stages.owns[..., 0]
    weight = jnp.max(jnp.where(owns, jnp.mean(jnp.abs(diagonal(local.stages.R)), 0), 0), 1)
    return jnp.exp2(jnp.round(jnp.log2(jnp.where(weight > 0, weight, 1))))
