"""Cooperation: the gains that minimise a weighted sum of the players' costs."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.data.plant import System, as_model
from jnzs.game.explain import explain
from jnzs.laned.batching import in_blocks
from jnzs.laned.equations import closed_loop, relative_residual, stage_weight, terms
from jnzs.laned.layout import Layout, plan
from jnzs.laned.lyapunov import lyapunov
from jnzs.laned.prepare import validate
from jnzs.laned.stacked import Game, check_problem, split_gains, stack_game
from jnzs.nash.solve import solve_batch
from jnzs.nash.solvers import Auto
from jnzs.problem.arrays import as_array, common_batch_shape, is_traced
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import Result, SolveError, Status, first_failure, raise_if, raise_on_status

_BAD_WEIGHTS = "The weights must be finite and not negative, and at least one must be positive."
_POOLED = "The pooled cost has no certified minimum. "
_BLOCK_ENTRIES = 2**14  # Every game of a block waits for its slowest, and a small block stays in the cache.


def solve_cooperative(
    system: System, costs: Costs, weights: Any = None, solver: Auto | None = None, throw: bool | None = None
) -> Solution:
    """Minimise Σ weights[i] J_i over all players' gains together. Positive weights give a Pareto optimum.

    Args:
        system: a `Model`, or `Data` measured from the plant.
        costs: the players' `Costs`.
        weights: one number per player, on the last axis; equal by default. Only their ratios matter. A weight
            may be zero where the others still put a cost on every input.
        solver: `Auto(tol=...)`, for another tolerance.
        throw: whether a failure raises `SolveError`. By default it does for one game, and not for a batch.

    Returns:
        Each player's gain K[i], and its own value P[i] when all use these gains. The residual is the worst of the
        pooled Riccati equation and the players' Lyapunov equations.

    Leading batch axes of the system, the costs and the weights broadcast. Works under `jit`, `vmap` and `grad`.
    """
    shape = check_problem(system, costs)
    weights = as_weights(weights, costs)
    shape = common_batch_shape({"the game": shape, "weights": weights.shape[:-1]})
    if solver is not None and not isinstance(solver, Auto):
        raise TypeError(f"solve_cooperative supports only the solver jnzs.Auto(...), not {solver!r}.")
    throw = not shape if throw is None else throw
    if throw or not is_traced(weights):
        weights = raise_if(weights, ~_usable(weights), _BAD_WEIGHTS)
    traced = throw and is_traced((system, costs, weights))
    solution = _cooperate(solver or Auto(), shape, traced, system, costs, weights)
    code = solution.result.code
    if not throw or traced:
        return solution
    if not is_traced(code) and not shape and code != 0:
        status = solution.result.status
        message = explain(status, system, costs)
        if status == Status.NOT_POSITIVE_DEFINITE and message == status.message:
            message = "These weights leave an input without a positive cost. Give every player a positive weight."
        raise SolveError(_POOLED + message, status)
    return raise_on_status(solution, code, _POOLED)


def as_weights(weights: Any, costs: Costs) -> Array:
    dtype = costs.Q[0].dtype
    if weights is None:
        return jnp.ones(costs.players, dtype)
    weights = jnp.atleast_1d(as_array("weights", weights))
    if weights.shape[-1] != costs.players:
        raise ValueError(
            f"weights has shape {weights.shape}, but its last axis needs one entry per player: {costs.players}."
        )
    return weights.astype(dtype)


def solve_pooled(
    model: Model, costs: Costs, weights: Array, solver: Auto, devices: Sequence[jax.Device] | None = None
) -> tuple[Solution, Game]:
    """Solve the game of one player who holds all the inputs and pays Σ weights[i] J_i. Also the stacked game."""
    game = stack_game(model, costs)

    def pooled(stack: Array) -> Array:
        # A chain of additions fuses into one loop, which a sum over so short an axis does not.
        return functools.reduce(jnp.add, jnp.unstack(weights[..., None, None] * stack, axis=-3))

    Q, R = pooled(game.Q), pooled(game.R)
    cross = None if game.cross is None else [[pooled(game.cross).mT]]
    team = solve_batch(Model(game.A, [game.B], dt=model.dt), Costs([Q], [[R]], cross), solver, devices=devices)
    return team, game


def _usable(weights: Array) -> Array:
    return jnp.all(jnp.isfinite(weights) & (weights >= 0), -1) & jnp.any(weights > 0, -1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _cooperate(
    solver: Auto, shape: tuple[int, ...], throw: bool, system: System, costs: Costs, weights: Array
) -> Solution:
    model, code = as_model(system)
    model, count = Model(model.A, model.B, dt=model.dt), math.prod(shape)
    la = Layout("last" if plan(model.states, count)[0].lanes == "last" else "first")

    def flat(leaf: Array, rank: int = 2) -> Array:
        core = leaf.shape[leaf.ndim - rank :]
        return jnp.broadcast_to(leaf, shape + core).reshape(count, *core)

    def flat_game(game: Game) -> Game:
        ranks = 2, 2, 3, 3, 3
        leaves, structure = jax.tree.flatten(game)
        return jax.tree.unflatten(structure, map(flat, leaves, ranks))

    # Pooling could hide a fault in one player's weights, so they are checked as they stand.
    given = flat_game(jax.lax.stop_gradient(stack_game(model, costs)))
    invalid = la.unpack_numbers(validate(given.packed(la))).reshape(shape)
    usable, finite_weights = _usable(weights), jnp.isfinite(weights).all(-1)
    # Invalid entries become harmless, so that their NaN cannot leak into the derivative of a shared leaf.
    model, finite = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), (model, costs))
    weights = jnp.where(usable[..., None], weights, 1)
    team, game = solve_pooled(model, finite, weights / weights.sum(-1, keepdims=True), solver)
    code = first_failure(
        (code != 0, code),
        ((invalid != 0) & (invalid != Status.SINGULAR_COUPLING), invalid),
        (~finite_weights, Status.NOT_FINITE),
        (~usable, Status.NOT_POSITIVE_DEFINITE),
        (True, team.result.code),
    )
    batch = flat_game(game), flat(team.K[0]), flat(code == 0, 0)
    block = max(32, _BLOCK_ENTRIES // model.states**2) if jax.default_backend() == "cpu" else max(count, 1)
    P, residual = (x.reshape(*shape, *x.shape[1:]) for x in in_blocks(functools.partial(_evaluate, la), block)(batch))
    residual = jnp.where(code == 0, jnp.maximum(residual, team.residual), team.residual)
    code = first_failure((code != 0, code), (~(residual <= solver._tolerance(P.dtype)), Status.INACCURATE))
    solved = (code == 0)[..., None, None]
    if throw:
        # The derivative depends on this mask, so the check survives when only a gradient is returned.
        solved = raise_on_status(solved, code, _POOLED)
    K, P = jnp.where(solved, team.K[0], 0), jnp.where(solved[..., None], P, 0)
    costs = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + (() if x is costs.discount else x.shape[-2:])), costs)
    gains, values = split_gains(K, game.inputs), jnp.unstack(P, axis=-3)
    return Solution(gains, values, Result(code), residual, team.steps, costs, system.dt)


def _evaluate(la: Layout, batch: tuple[Game, Array, Array]) -> tuple[Array, Array]:
    """Each player's value of the gains, and the relative residual of the Lyapunov equations that define it."""
    games, K, solved = batch
    game, K, solved = games.packed(la), la.pack(K), la.pack_numbers(solved)
    at_rest = 0 if game.discrete else -la.eye(game.A)
    game = eqx.tree_at(lambda game: game.A, game, jnp.where(solved, game.A, at_rest))
    K = jnp.where(solved, K, 0)
    P, stable = lyapunov(la, closed_loop(game, K), stage_weight(game, K), game.discrete)
    game, K, fixed = jax.lax.stop_gradient((game, K, P))
    residual = jnp.where(stable, relative_residual(game, terms(game, K, fixed)), jnp.inf)
    return la.unpack(P), la.unpack_numbers(residual)
