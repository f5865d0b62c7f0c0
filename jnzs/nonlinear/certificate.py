"""Certify a local equilibrium in affine laws.

Hold the others to their laws u_j = ū_j − K_j(x − x̄). Then player i has an optimal control problem of its own. Its
second-order expansion is a one-player game, with the costs' Hessians, the curvature of the dynamics, and no ridge.
If that game's recursion has a definite G throughout and leaves k = 0, the path is a strict local minimum for player i.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jnzs.game.stacked import Game
from jnzs.nonlinear.local_game import (
    LocalGame,
    LocalSolution,
    Point,
    at_point,
    points,
    relative_step,
    solve_quickly,
)
from jnzs.nonlinear.paths import NonlinearGame, Path
from jnzs.numerics.matrices import Flag, Scalar, congruence
from jnzs.problem.status import Status


class Certificate(NamedTuple):
    convex: Flag
    residual: Scalar  # The players' own Newton steps, relative to their inputs. It means nothing unless `convex`.


def certify(game: NonlinearGame, path: Path, local: LocalGame, solution: LocalSolution) -> Certificate:
    """Judge a path, given its local game without a ridge, and the gains and costates of the laws."""
    stages = local.stages
    forms = stages.form + _curvature_of_dynamics(game, path, solution.costates)

    def reply(player: tuple[Int[Array, ""], Bool[Array, "m 1"]]) -> LocalSolution:
        i, own = player
        alone = dataclasses.replace(stages, form=forms[:, i, None], inputs=(len(own),))
        closed = jax.vmap(_close_the_others, (0, 0, None))(alone, solution.K, own)
        return solve_quickly(LocalGame(stages=closed, terminal=local.terminal[i, None]))

    replies = jax.lax.map(reply, (jnp.arange(stages.players), stages.owns))
    own_rows = jax.vmap(stages.own_rows, 1)
    steps = solution._replace(k=own_rows(replies.k[..., None])[..., 0], G=own_rows(replies.G))
    return Certificate(convex=(replies.code == Status.SUCCESS).all(), residual=relative_step(game.inputs, path, steps))


def _curvature_of_dynamics(
    game: NonlinearGame, path: Path, costates: Float[Array, "steps players n"]
) -> Float[Array, "steps players size size"]:
    """The Hessian of p_i'step(k, x, u), which the local game leaves out."""

    def stage(k: Int[Array, ""], z: Point, p: Float[Array, "players n"]) -> Float[Array, "players size size"]:
        return jax.hessian(lambda z: jnp.sum(p * at_point(game.step, k, z, len(game.x0)), 1))(z)

    return jax.lax.map(lambda now: stage(*now), (game.times, points(path), costates))


def _close_the_others(stage: Game, K: Float[Array, "m n"], own: Bool[Array, "m 1"]) -> Game:
    """One step with the others' feedback closed. Their inputs stay, so that the players stack, but move nothing."""
    feedback = jnp.pad(jnp.where(own, 0, K), ((0, 0), (0, 1)))
    keep = jnp.diag(own[:, 0].astype(K.dtype))
    n, m = stage.B.shape
    substitution = jnp.block([[jnp.eye(n, n + m, dtype=K.dtype)], [-feedback, keep]])
    idle = jnp.pad(jnp.eye(m, dtype=K.dtype) - keep, (n, 0))
    form = congruence(stage.form, substitution) + idle
    return dataclasses.replace(stage, A=stage.A - stage.B @ feedback, B=stage.B * own.T, form=form)
