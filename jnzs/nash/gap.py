"""How far given gains are from an equilibrium."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.data.plant import System, as_model
from jnzs.laned.batching import batch_length, flatten_batch, unshared
from jnzs.laned.equations import closed_loop, curvature, own_blocks, own_weights, stage_weight
from jnzs.laned.layout import SINGLE
from jnzs.laned.lyapunov import lyapunov
from jnzs.laned.prepare import validate
from jnzs.laned.stacked import Game, as_gains, check_problem, join, stack_game
from jnzs.nash.certificate import default_aim
from jnzs.nash.solve import solve
from jnzs.problem.arrays import common_batch_shape, matrix_batch_shape, named
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import cost_from
from jnzs.problem.status import Status, first_failure, raise_on_status


def nash_gap(system: System, costs: Costs, K: Any, x0: Any = None) -> Float[Array, "*batch players"]:
    """J_i(K) − min J_i over player i's gain, with the others' gains fixed: what each player gains by deviating.

    All gaps are zero exactly at an equilibrium. A gap is infinite if K does not stabilise the plant, or if the
    player can drive its cost to minus infinity.

    Args:
        system: a `Model` or `Data`.
        costs: the players' `Costs`.
        K: any gains, one per player, with u_i = −K[i] x.
        x0: the initial state. By default the gap is the mean over initial states of unit covariance.

    Leading batch axes broadcast.
    """
    K = as_gains("K", K, system)
    shape = common_batch_shape({"the game": check_problem(system, costs), "K": matrix_batch_shape(named("K", K))})
    savings, infinite, code = _savings(shape, system, costs, K)
    savings = raise_on_status(savings, code, "nash_gap: ")
    return jnp.where(infinite, jnp.inf, cost_from(jnp.unstack(savings, axis=-3), x0))


@functools.partial(jax.jit, static_argnums=0)
def _savings(shape: tuple[int, ...], system: System, costs: Costs, K: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    model, code = as_model(system)
    games, gains = stack_game(model, costs), join(K, -2)
    leaves, structure = jax.tree.flatten(games)
    games = jax.tree.unflatten(structure, map(flatten_batch, leaves, [shape] * 5, (2, 2, 3, 3, 3)))
    batch = games, flatten_batch(gains.astype(games.A.dtype), shape, 2)
    results = jax.vmap(_one_game)(*unshared(batch, batch_length(batch)))
    savings, infinite, failure = (x.reshape(*shape, *x.shape[1:]) for x in results)
    return savings, infinite, first_failure((code != 0, code), (True, failure))


def _one_game(game: Game, K: Array) -> tuple[Array, Array, Array]:
    def respond(own: Array, Q: Array, R: Array, cross: Array) -> tuple[Array, Array, Array]:
        # Each player keeps all m inputs, so that the problems stack; the others' move nothing and stay at zero.
        others = jnp.where(own, 0, K)
        Q = SINGLE.sym(Q)
        model = Model(closed_loop(game, others), [game.B * own.T], dt=1 if game.discrete else None)
        costs = Costs([Q], [[own_weights(game)]], cross=[[jnp.where(own, cross - R @ others, 0).T]])
        best = solve(model, costs, K0=[K - others], throw=False)
        return K - others - best.K[0], best.P[0], best.result.code

    cross = jnp.zeros((game.players, *K.shape), K.dtype) if game.cross is None else game.cross
    weights = stage_weight(game, jnp.where(game.owns, 0, K))
    # A weight that cancels to rounding is zero. Its sign would otherwise decide whether the cost is bounded.
    sizes = jnp.abs(game.Q) + SINGLE.congruence(jnp.abs(game.R), jnp.abs(K))
    weights -= jax.lax.stop_gradient(jnp.where(jnp.abs(weights) <= default_aim(K.dtype) * sizes, weights, 0))
    errors, P, codes = jax.vmap(respond)(jnp.asarray(game.owns), weights, game.R, cross)
    # The saving is the cost of the gain's error, which has no cancellation and is never negative.
    waste = SINGLE.congruence(own_blocks(game, curvature(game, P)), errors)
    unstable = jnp.any(codes == Status.UNSTABLE_START)
    # An unstable loop gives way to a harmless one, so that a loss which masks the infinite gaps has a gradient.
    loop = jnp.where(unstable, -0.5 * SINGLE.eye(game.A), closed_loop(game, K))
    savings, _ = lyapunov(SINGLE, loop, waste, game.discrete)
    infinite = unstable | (codes == Status.NO_SOLUTION)
    # A best response on the stability boundary is not attained, but its cost is still the infimum.
    failure = jnp.max(jnp.where(infinite | (codes == Status.MARGINAL), 0, codes))
    invalid = validate(game, K)[0, 0]
    return savings, infinite, first_failure((invalid != 0, invalid), (True, failure))
