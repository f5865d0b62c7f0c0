"""From a user's batch to a solver and back, with implicit derivatives attached."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.data.identify import System, as_model
from jnzs.data.matrices import Data
from jnzs.linalg.batching import flatten_batch, in_blocks, merge_vmap, on_devices
from jnzs.nash.derivative import tangents
from jnzs.nash.game import join, split_gains, stack_game
from jnzs.nash.outcome import Outcome
from jnzs.nash.solvers import Block, Solver
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import raise_on_status

_BLOCK_ENTRIES = 2**20  # Matrix entries per block on CPU: this bounds the working set.


class Options(NamedTuple):
    solver: Solver
    throw: bool  # Raise inside the computation. An eager call can look at the status instead.
    throw_singular: bool
    devices: tuple[jax.Device, ...]


class _Batch(NamedTuple):
    model: Model
    costs: Costs
    code: Array
    K0: tuple[Array, ...] | None
    data: tuple[Array, Array, Array] | None


class Answers(NamedTuple):
    K: tuple[Array, ...]
    P: tuple[Array, ...]
    code: Array
    residual: Array
    steps: Array
    history: Array | None


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve_games(
    options: Options, shape: tuple[int, ...], system: System, costs: Costs, K0: tuple[Array, ...] | None
) -> Answers:
    """Solve games whose batch axes broadcast to `shape`."""
    model, code = as_model(system, options.devices)
    data = None
    if isinstance(system, Data) and options.solver._needs_data:
        decay = 0 if costs.discount is None else costs.discount[..., None, None] / 2 * system.x
        data = system.delta_x - decay, system.x, join(system.u, -2)

    def flat(leaf: Array) -> Array:
        rank = 0 if leaf is costs.discount or leaf is code else 2
        if math.prod(shape) == 0:  # Solve one game of zeros for the shapes, and keep none of it.
            return jnp.zeros((1, *leaf.shape[leaf.ndim - rank :]), leaf.dtype)
        return flatten_batch(leaf, shape, rank)

    batch = jax.tree.map(flat, (Model(model.A, model.B, dt=model.dt), costs, code, K0, data))
    answers, _ = _solve(options, _Batch(*batch))
    count = math.prod(shape)
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x[:count], (count, *x.shape[1:])).reshape(shape + x.shape[1:]), answers
    )


@functools.cache
def _kernel(solver: Solver, devices: tuple[jax.Device, ...]) -> Callable[[_Batch], tuple[Answers, Any]]:
    def block(batch: _Batch) -> tuple[Answers, Any]:
        games = stack_game(batch.model, batch.costs)
        K0 = None if batch.K0 is None else join(batch.K0, -2).astype(games.A.dtype)
        data = jax.tree.map(lambda x: x.astype(games.A.dtype), batch.data)
        outcome, history = solver._run(Block(games, batch.code, K0, data))
        numbers = (x[:, 0, 0] for x in (outcome.code, outcome.residual, outcome.steps))
        K, P = split_gains(outcome.K, games.inputs), jnp.unstack(outcome.P, axis=1)
        return Answers(K, P, *numbers, history), (outcome.units, outcome.shift)  # type: ignore[call-arg]

    def everywhere(batch: _Batch) -> tuple[Answers, Any]:
        n, m = batch.model.states, sum(batch.model.inputs)
        entries = _BLOCK_ENTRIES * (1 if jax.default_backend() == "cpu" else 32)
        largest = max(1, entries // ((batch.model.players + 1) * (n * n + m * m)))
        return on_devices(in_blocks(block, largest), devices, 32 if n <= 16 else 2)(batch)

    return merge_vmap(jax.jit(everywhere))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(options: Options, batch: _Batch) -> tuple[Answers, Any]:
    answers, scales = _kernel(options.solver, options.devices)(batch)
    if options.throw:
        # The derivative depends on these too, so the check survives when only a gradient is returned.
        answers = raise_on_status(answers, answers.code)
    return answers, scales


@_solve.defjvp
def _solve_jvp(options: Options, primals: tuple[_Batch], moves: tuple[_Batch]) -> tuple[Any, Any]:
    (batch,), (move,) = primals, moves
    result = answers, (units, shift) = _solve(options, batch)
    games, change = jax.jvp(stack_game, (batch.model, batch.costs), (move.model, move.costs))
    code, residual, steps = (x[:, None, None] for x in (answers.code, answers.residual, answers.steps))
    outcome = Outcome(join(answers.K, -2), jnp.stack(answers.P, 1), code, residual, steps, units, shift)
    K, P = tangents(games, change, outcome, options.throw_singular, options.devices)
    still, rest = jax.tree.map(_no_tangent, result)
    return result, (still._replace(K=split_gains(K, games.inputs), P=jnp.unstack(P, axis=1)), rest)


def _no_tangent(x: Array) -> Any:
    return jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)
