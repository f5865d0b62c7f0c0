"""Iterate to a stationary path and certify it. Where it is a saddle for some player, step aside and go on.

Symmetric scenes need this: two cars that meet head-on have no reason to prefer a side, and would drive straight on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnzs.nonlinear.certificate import certify
from jnzs.nonlinear.iteration import Iterate, iterate, no_iterate
from jnzs.nonlinear.paths import Laws, NonlinearGame
from jnzs.numerics.masking import choose
from jnzs.numerics.matrices import Count, Flag, Scalar, diagonal
from jnzs.problem.status import Code, Status, first_failure

# Per attempt, the residual below which steps are mixed. Mixing is drawn to saddles too, so it starts later each time.
_MIX_BELOW = (0.1, 1e-3, 0.0)
_NUDGE = 0.01  # The step aside costs each player about this share of its cost.


class Found(NamedTuple):
    end: Iterate
    code: Code
    residual: Scalar
    steps: Count
    attempts: Count


def search(game: NonlinearGame, start: Laws, tol: float, max_steps: int) -> Found:
    def attempt(found: Found) -> Found:
        laws = choose(found.attempts == 0, start, _step_aside(game, found))
        mix_below = jnp.asarray(_MIX_BELOW, game.x0.dtype)[found.attempts]
        state = iterate(game, laws, tol, max_steps - found.steps, mix_below)
        end, steps = state.accepted, found.steps + state.steps
        convex, own_steps = certify(game, end.path, end.expansion, end.local.solution)
        residual = jnp.where(convex & (end.residual < jnp.inf), own_steps, end.residual)
        code = first_failure(
            (end.residual == jnp.inf, Status.NOT_FINITE),
            (~(residual <= tol) & (steps >= max_steps), Status.MAX_STEPS),
            (~(residual <= tol) & (end.residual > tol), Status.NOT_FOUND),
            (~convex, Status.NOT_CONVEX),
            (~(residual <= tol), Status.INACCURATE),
        )
        return Found(end=end, code=code, residual=residual, steps=steps, attempts=found.attempts + 1)

    def at_a_saddle(found: Found) -> Flag:
        return (found.code == Status.NOT_CONVEX) & (found.attempts < len(_MIX_BELOW)) & (found.steps < max_steps)

    nothing, none = no_iterate(game), jnp.int32(0)
    first = Found(end=nothing, code=jnp.int32(Status.NOT_CONVEX), residual=nothing.residual, steps=none, attempts=none)
    return jax.lax.while_loop(at_a_saddle, attempt, first)


def _step_aside(game: NonlinearGame, found: Found) -> Laws:
    """The laws that were found, with a small disturbance of the inputs, which is the same for every game."""
    path, solution = found.end.path, found.end.local.solution
    cost = jnp.abs(path.cost[np.repeat(np.arange(len(game.inputs)), game.inputs)])
    size = jnp.sqrt(_NUDGE * jnp.where(cost > 0, cost, 1) / jnp.sum(diagonal(solution.G), 0))
    draws = jnp.asarray(np.random.default_rng(0).normal(size=(len(_MIX_BELOW), *path.u.shape)), size.dtype)
    return Laws(x=path.x[:-1], u=path.u + size * draws[found.attempts], K=solution.K)
