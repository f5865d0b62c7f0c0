"""From a user's batch to a solver and back, with implicit derivatives attached."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jaxtyping import Array

from jnzs.data.matrices import Data
from jnzs.data.plant import Blur
from jnzs.laned.batching import flatten_batch, in_blocks, merge_vmap, on_devices, unshared
from jnzs.laned.stacked import join, split_gains, stack_game
from jnzs.nash.certificate import default_tolerance
from jnzs.nash.derivative import tangents
from jnzs.nash.outcome import Outcome
from jnzs.nash.solvers import Auto, Block, Solver
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Result, Status, raise_on_status

_BLOCK_ENTRIES = 2**20  # Matrix entries per block on CPU: this bounds the working set.


class Options(NamedTuple):
    solver: Solver | None
    throw: bool  # Raise inside the computation. An eager call looks at the status instead.
    devices: tuple[jax.Device, ...]


class Games(NamedTuple):
    """Games as the user gave them, but with a model in place of data."""

    model: Model
    costs: Costs
    code: Array | None  # The status of the data that the model was fitted to.
    blur: Blur | None
    K0: tuple[Array, ...] | None
    data: Data | None  # For a solver that works on the data themselves.


class Answers(NamedTuple):
    K: tuple[Array, ...]
    P: tuple[Array, ...]
    result: Result
    residual: Array
    steps: Array
    history: Array | None


def _solve_games(options: Options, shape: tuple[int, ...], games: Games) -> Answers:
    """Solve games whose batch axes broadcast to `shape`."""
    count = math.prod(shape)

    def flat(leaf: Array) -> Array:
        rank = 0 if leaf is games.costs.discount or leaf is games.code else 2
        if count == 0:  # Solve one game of zeros for the shapes, and keep none of it.
            return jnp.zeros((1, *leaf.shape[leaf.ndim - rank :]), leaf.dtype)
        return flatten_batch(leaf, shape, rank)

    answers, _ = _solve(options, jax.tree.map(flat, games))
    answers = unshared(jax.tree.map(lambda x: x[:count], answers), count)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), answers)


solve_games = jax.jit(_solve_games, static_argnums=(0, 1))
# For one game, jaxlib 0.10's older code generator compiles a third sooner and runs no slower. Later ones lack it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else None
_solve_alone = jax.jit(_solve_games, static_argnums=(0, 1), compiler_options=_OLDER_GENERATOR)


def solve_one_now(options: Options, games: Games) -> Answers:
    """`solve_games` for a single game whose arrays are not traced."""
    try:
        return _solve_alone(options, (), games)
    except ValueError:  # The caller is inside a `jit` after all, where JAX takes no compiler options.
        return solve_games(options, (), games)


@functools.cache
def _kernel(solver: Solver | None, devices: tuple[jax.Device, ...]) -> Callable[[Games], tuple[Answers, Any]]:
    def block(batch: Games) -> tuple[Answers, Any]:
        games = stack_game(batch.model, batch.costs)
        K0 = None if batch.K0 is None else join(batch.K0, -2).astype(games.A.dtype)
        data = None if batch.data is None else _stack_data(batch.data, batch.costs, games.A.dtype)
        code = jnp.zeros(1, jnp.int32) if batch.code is None else batch.code
        outcome, history = (solver or Auto())._run(Block(games, code, K0, data))
        if batch.blur is not None:
            lost = (outcome.code == 0) & _rests_on_rounding(batch.blur, outcome, games.discrete)
            outcome = outcome._replace(code=jnp.where(lost, np.int32(Status.NOT_EXCITING), outcome.code))
        code, residual, steps = (x[:, 0, 0] for x in (outcome.code, outcome.residual, outcome.steps))
        K, P = split_gains(outcome.K, games.inputs), jnp.unstack(outcome.P, axis=1)
        return Answers(K, P, Result(code), residual, steps, history), (outcome.units, outcome.shift)

    def everywhere(batch: Games) -> tuple[Answers, Any]:
        n, m = batch.model.states, sum(batch.model.inputs)
        entries = _BLOCK_ENTRIES * (1 if jax.default_backend() == "cpu" else 32)
        largest = max(1, entries // ((batch.model.players + 1) * (n * n + m * m)))
        return on_devices(in_blocks(block, largest), devices, 32 if n <= 16 else 2)(batch)

    return merge_vmap(jax.jit(everywhere))


def _rests_on_rounding(blur: Blur, outcome: Outcome, discrete: bool) -> Array:
    """Whether the rounding in a fitted [A, B] could move the closed loop by a fair share of its typical rate."""
    n = outcome.K.shape[-1]
    columns = blur.columns[..., :n] + jnp.sum(blur.columns[..., n:].mT * jnp.abs(outcome.K), -2, keepdims=True)
    # This is the spectral radius of the bound on the change in A − BK, so no choice of units alters it.
    change = jnp.sum(blur.rows.mT * columns, -1, keepdims=True)
    return ~(change <= default_tolerance(change.dtype) ** 0.35 * (1 if discrete else outcome.shift))


def _stack_data(data: Data, costs: Costs, dtype: jax.typing.DTypeLike) -> tuple[Array, Array, Array]:
    """delta_x of the discounted plant, x, and all the inputs."""
    decay = 0 if costs.discount is None else costs.discount[..., None, None] / 2 * data.x
    return (data.delta_x - decay).astype(dtype), data.x.astype(dtype), join(data.u, -2).astype(dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(options: Options, batch: Games) -> tuple[Answers, Any]:
    answers, scales = _kernel(options.solver, options.devices)(batch)
    if options.throw:
        # The derivative depends on these too, so the check survives when only a gradient is returned.
        answers = raise_on_status(answers, answers.result.code)
    return answers, scales


@_solve.defjvp
def _solve_jvp(options: Options, primals: tuple[Games], moves: tuple[Games]) -> tuple[Any, Any]:
    (batch,), (move,) = primals, moves
    result = answers, (units, shift) = _solve(options, batch)
    problem = batch.model, batch.costs
    if batch.costs.discount is not None:  # It multiplies the plant, whose NaN would spread to its derivative.
        problem = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), problem)
    games, change = jax.jvp(stack_game, problem, (move.model, move.costs))
    code, residual, steps = (x[:, None, None] for x in (answers.result.code, answers.residual, answers.steps))
    outcome = Outcome(join(answers.K, -2), jnp.stack(answers.P, 1), code, residual, steps, units, shift)
    K, P = tangents(games, change, outcome, options.throw, options.devices)
    still, rest = jax.tree.map(_no_tangent, result)
    return result, (still._replace(K=split_gains(K, games.inputs), P=jnp.unstack(P, axis=1)), rest)


def _no_tangent(x: Array) -> Any:
    return jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)
