"""The entry points: `solve` and `solve_batch`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.data.matrices import Data
from jnzs.data.plant import System, identify
from jnzs.game.explain import explain
from jnzs.laned.stacked import as_gains, check_problem
from jnzs.nash.batch import Games, Options, solve_games, solve_one_now
from jnzs.nash.solvers import Solver
from jnzs.problem.arrays import common_batch_shape, is_traced, matrix_batch_shape, named
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import SolveError, Status, raise_on_status


def solve(system: System, costs: Costs, solver: Solver | None = None, K0: Any = None, throw: bool = True) -> Solution:
    """Find a feedback Nash equilibrium u_i = −K[i] x of one game.

    Args:
        system: a `Model`, or `Data` measured from the plant.
        costs: the players' `Costs`.
        solver: `Auto()` by default; or `LyapunovIteration()` or `DataIteration()`.
        K0: stabilising gains to start from, one per player. Use it to pick among several equilibria.
        throw: whether a failure raises `SolveError`. Otherwise, look at `success` and `result`.

    Works under `jit`, `vmap` and `grad`. Derivatives are implicit; a failed game's are zero.
    """
    shape, K0 = _check(system, costs, solver, K0)
    if shape:
        raise ValueError(f"solve takes one game, but the inputs have batch shape {shape}. Use jnzs.solve_batch.")
    return _solve(system, costs, solver, K0, throw, shape, ())


def solve_batch(
    system: System,
    costs: Costs,
    solver: Solver | None = None,
    K0: Any = None,
    throw: bool = False,
    *,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """Solve many games, as `solve` does one. Leading batch axes broadcast, and each game has its own status.

    The games are shared among `devices`, by default all of this process's. Pass a single device inside
    `shard_map`, or under a `jit` whose arguments are committed to one device.
    """
    shape, K0 = _check(system, costs, solver, K0)
    chosen = tuple(jax.local_devices() if devices is None else devices)
    if not chosen:
        raise ValueError("devices is empty. Pass at least one of jax.local_devices(), or None for all of them.")
    if len(chosen) > 1 or devices is not None:
        system, costs, K0 = jax.tree.map(lambda leaf: _within_reach(leaf, chosen), (system, costs, K0))
    return _solve(system, costs, solver, K0, throw, shape, chosen if len(chosen) > 1 else ())


def _within_reach(leaf: Array, devices: tuple[jax.Device, ...]) -> Array:
    """Move an array that is tied to other devices than these, which `jit` would refuse to do."""
    if is_traced(leaf) or not isinstance(leaf, jax.Array):
        return leaf
    if leaf.devices() == set(devices) or (len(devices) > 1 and not leaf.committed):
        return leaf
    mesh = jax.sharding.Mesh(np.array(devices), ("games",))
    return jax.device_put(leaf, jax.NamedSharding(mesh, jax.P()) if len(devices) > 1 else devices[0])


def _check(system: System, costs: Costs, solver: Any, K0: Any) -> tuple[tuple[int, ...], tuple[Array, ...] | None]:
    shape = check_problem(system, costs)
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as jnzs.Auto() or jnzs.LyapunovIteration(), not {solver!r}.")
    if solver is not None and solver._needs_data:
        if not isinstance(system, Data):
            raise TypeError("DataIteration works on Data only. For a Model, use LyapunovIteration or the default.")
        if system.dt is not None or costs.cross is not None or costs.input_cross is not None:
            raise ValueError("DataIteration does not support discrete time or cross terms. Use the default solver.")
    if K0 is None:
        return shape, None
    K0 = as_gains("K0", K0, system)
    return common_batch_shape({"the game": shape, "K0": matrix_batch_shape(named("K0", K0))}), K0


def _solve(
    system: System,
    costs: Costs,
    solver: Solver | None,
    K0: tuple[Array, ...] | None,
    throw: bool,
    shape: tuple[int, ...],
    devices: tuple[jax.Device, ...],
) -> Solution:
    if isinstance(system, Data):
        model, code, *_, blur = identify(system, devices)
    else:
        model, code, blur = system, None, None
    if model.C is not None:  # The outputs play no part, so a model shares its compiled solver with or without them.
        model = _without_outputs(model)
    data = system if isinstance(system, Data) and solver is not None and solver._needs_data else None
    games = Games(model, costs, code, blur, K0, data)
    traced = is_traced(games)
    options = Options(solver, throw and traced, devices)
    answers = solve_games(options, shape, games) if traced or shape else solve_one_now(options, games)
    if throw and not traced:
        if is_traced(answers.steps):  # Constant inputs inside a `jit`.
            answers = raise_on_status(answers, answers.result.code)
        elif (codes := np.asarray(answers.result.code)).any():
            raise _failure(codes, system, costs, K0)
    if shape:
        costs = jax.tree.map(
            lambda x: jnp.broadcast_to(x, shape + (() if x is costs.discount else x.shape[-2:])), costs
        )
    K, P, result, residual, steps, history = answers
    return Solution(K, P, result, residual, steps, costs, system.dt, history)


def _without_outputs(model: Model) -> Model:
    return _structure(len(model.B), model.dt).unflatten([model.A, *model.B])


@functools.lru_cache
def _structure(players: int, dt: float | None) -> Any:
    """Filling in this structure is ten times quicker than building and checking a Model again."""
    return jax.tree.structure(Model(0, [0] * players, dt=dt))


def _failure(codes: np.ndarray, system: System, costs: Costs, K0: tuple[Array, ...] | None) -> SolveError:
    if codes.ndim == 0:
        return SolveError(explain(Status(int(codes)), system, costs, K0), Status(int(codes)))
    first = np.argwhere(codes)[0]
    status = Status(int(codes[tuple(first)]))
    return SolveError(
        f"{np.count_nonzero(codes)} of {codes.size} games failed. Game {first.tolist()}: {status.message}", status
    )
