"""The entry point for a finite horizon: `solve_finite`."""

import dataclasses
import math
import textwrap
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jnzs.data.plant import System, as_model
from jnzs.finite_horizon.riccati import differentiable_if, sweep_continuous, sweep_discrete
from jnzs.game.explain import explain
from jnzs.laned.layout import SINGLE
from jnzs.laned.prepare import is_symmetric, validate
from jnzs.laned.stacked import check_problem, split_gains, stack_game
from jnzs.numerics.march import MAX_STEPS, Stepping
from jnzs.problem.arrays import (
    as_square,
    common_batch_shape,
    is_traced,
    matrix_batch_shape,
    named,
    per_player,
    require_count,
    require_shape,
)
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Result, SolveError, Status, first_failure, raise_on_status
from jnzs.problem.times import as_samples, as_times


class FiniteSolution(eqx.Module):
    """Gains u_i = −K[i][k] x and values x'P[i][k]x at the times t[k].

    Attributes:
        t: the times; the last is the end of the horizon.
        K: per player, its gain at each time. In discrete time no input follows the last time, and that gain is zero.
        P: per player, its cost from each time on, discounted to that time. After a failure, K and P are zero at
            the times that were not reached.
        result: how the solve ended.
        residual: in continuous time, the relative distance from a second integration that is 30 times less
            accurate; in discrete time, the worst relative residual of the players' first-order conditions.
        steps: the number of steps taken.
        escape_time: when the solution, run backwards, ceases to exist; −∞ if it does not.
        model: the plant that was solved for, given or identified.
        costs: the costs that were solved for.

    In a batch every array has the leading batch axes, and `solutions[k]` is game k's solution.
    """

    t: Float[Array, "*batch time"]
    K: tuple[Float[Array, "*batch time m_i n"], ...]
    P: tuple[Float[Array, "*batch time n n"], ...]
    result: Result
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    escape_time: Float[Array, "*batch"]
    model: Model
    costs: Costs
    _samples: int | None = eqx.field(static=True)  # The length of a discrete horizon, in steps.

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the solution exists over the whole horizon and the residual is within tolerance."""
        return self.result == Status.SUCCESS

    @property
    def dt(self) -> float | None:
        return self.model.dt

    def __getitem__(self, index: Any) -> "FiniteSolution":
        if not self.residual.shape:
            raise TypeError("This solution holds one game, not a batch. Player i's gain at time t[k] is .K[i][k].")
        if not is_traced(index):
            np.empty(self.residual.shape, bool)[index]  # JAX would clamp an index that is out of range.
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.residual, jax.Array | np.ndarray | np.generic):
            return eqx.tree_pformat(self)
        size = f"players: {len(self.K)}, states: {self.P[0].shape[-1]}, times: {self.t.shape[-1]}"
        if self.residual.ndim:
            return f"Finite-horizon solutions of {self.residual.size} games ({size})\n{self.result}"
        lines = [f"Finite-horizon solution ({size}) from t = {self.t[0]:g} to {self.t[-1]:g}"]
        if not self.success:
            return "\n".join(lines + textwrap.wrap(f"{self.result} {_when(self)}", 100))
        lines.append(f"{self.result} Residual {self.residual:.1e} after {self.steps} steps.")
        for i, gains in enumerate(self.K):
            label = f"K[{i}][0] = "
            lines.append(label + np.array2string(np.asarray(gains[0]), 120, 4, True, prefix=label, threshold=200))
        return "\n".join(lines)


def solve_finite(
    system: System,
    costs: Costs,
    ts: Any,
    terminal: Any = None,
    throw: bool | None = None,
    *,
    max_steps: int = MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> FiniteSolution:
    """The feedback Nash equilibrium when player i pays its running cost until ts[-1], and then x'terminal[i]x.

    Args:
        system: a `Model`, or `Data` measured from the plant.
        costs: the players' `Costs`. A discount applies to the terminal cost too.
        ts: the increasing times at which to report the gains. They do not affect the accuracy. In discrete time
            they lie a whole number of steps apart.
        terminal: one symmetric n×n weight per player; None means zero.
        throw: whether a failure raises `SolveError`. By default it does for one game and does not for a batch.
        max_steps: the most integration steps between two times.
        adjoint: how Diffrax differentiates. The default is reverse mode; `diffrax.ForwardMode()` allows `jacfwd`.

    Leading batch axes broadcast. Works under `jit`, `vmap` and `grad`; a failed game's derivatives are zero.
    """
    shape = check_problem(system, costs)
    terminal = _as_terminal(terminal, costs)
    shape = common_batch_shape({"the game": shape, "terminal": matrix_batch_shape(named("terminal", terminal))})
    require_count("max_steps", max_steps, 1)
    times, index, samples = (as_times(ts), None, None) if system.dt is None else as_samples(ts, system.dt)
    solution = _solve(system, costs, terminal, times, index, samples, shape, Stepping(max_steps, adjoint))
    code = solution.result.code
    if not (not shape if throw is None else throw):
        return solution
    if is_traced(code):
        # A factor, so that the derivative needs the check too and `jit(grad(...))` cannot drop it.
        one = raise_on_status(jnp.ones((), solution.residual.dtype), code)
        K, P = jax.tree.map(lambda x: one * x, (solution.K, solution.P))
        return dataclasses.replace(solution, K=K, P=P, result=Result(code * one.astype(code.dtype)))
    if (codes := np.asarray(code)).any():
        first = tuple(np.argwhere(codes)[0].tolist())
        status = Status(int(codes[first]))
        if shape:
            where = f"{np.count_nonzero(codes)} of {codes.size} games failed. Game {list(first)}"
            raise SolveError(f"{where}: {status.message} {_when(solution[first])}".strip(), status)
        raise SolveError(_explain(status, system, costs, terminal, solution), status)
    return solution


def _as_terminal(terminal: Any, costs: Costs) -> tuple[Array, ...]:
    n = costs.states
    entries = [None] * costs.players if terminal is None else per_player("terminal", terminal, costs.players)
    weights = tuple(
        jnp.zeros((n, n), costs.Q[0].dtype) if entry is None else as_square(f"terminal[{i}]", entry)
        for i, entry in enumerate(entries)
    )
    for name, weight in named("terminal", weights).items():
        require_shape(name, weight, (n, n), f"Q[0] has shape {costs.Q[0].shape}")
    return weights


def _when(solution: FiniteSolution) -> str:
    time = solution.escape_time
    return "" if is_traced(time) or np.isinf(time) else f"It escapes at t = {float(time):.6g}."


def _explain(status: Status, system: System, costs: Costs, terminal: tuple, solution: FiniteSolution) -> str:
    if status == Status.MAX_STEPS:
        return "The Riccati equations are too stiff to integrate in max_steps steps. Raise max_steps."
    if status == Status.INACCURATE:
        return "The Riccati solution is too sensitive to certify. Use float64, or shorten the horizon."
    if status == Status.SINGULAR_COUPLING and system.dt is not None:
        return "At some step the equations for the players' gains are singular. Raise R[i][i], or shorten the horizon."
    if is_traced((system, costs, terminal)):
        return status.message
    for name, weight in named("terminal", terminal).items():
        if status == Status.NOT_FINITE and not np.isfinite(weight).all():
            return f"{status.message} Look at {name}."
        if status == Status.NOT_SYMMETRIC and not is_symmetric(SINGLE, weight).all():
            return f"{name} is not symmetric. Correct it, or pass (M + M.T) / 2."
    return f"{explain(status, system, costs)} {_when(solution)}".strip()


@eqx.filter_jit
def _solve(
    system: System,
    costs: Costs,
    terminal: tuple[Array, ...],
    ts: Array,
    index: Array | None,
    samples: int | None,
    shape: tuple[int, ...],
    stepping: Stepping,
) -> FiniteSolution:
    def one(model: Model, costs: Costs, terminal: tuple[Array, ...], code: Array) -> FiniteSolution:
        game = stack_game(model, costs)
        last, times = jnp.stack(terminal).astype(game.A.dtype), ts.astype(game.A.dtype)
        fault = validate(jax.lax.stop_gradient(game))[0, 0]
        code = first_failure(
            (code != 0, code),
            (~jnp.isfinite(last).all(), Status.NOT_FINITE),
            (fault != 0, fault),
            (~is_symmetric(SINGLE, last).all(), Status.NOT_SYMMETRIC),
        )
        game, last = jax.tree.map(lambda x: jnp.where(code == 0, x, 0), (game, SINGLE.sym(last)))
        game = dataclasses.replace(game, R=jnp.where(code == 0, SINGLE.sym(game.R), SINGLE.eye(game.R)))
        if samples is None:
            sweep = sweep_continuous(game, last, times, code == 0, stepping)
        else:
            sweep = sweep_discrete(game, last, samples)
            sweep = sweep._replace(K=sweep.K[index], P=sweep.P[index], reached=sweep.reached * (model.dt or 1))
        code = jnp.where(code == 0, sweep.code, code)
        K, P = differentiable_if(code == 0, (sweep.K, sweep.P))
        escape = jax.lax.stop_gradient(jnp.where(code == Status.FINITE_ESCAPE, times[-1] - sweep.reached, -jnp.inf))
        K, P = split_gains(K, game.inputs), tuple(jnp.unstack(P, axis=1))
        return FiniteSolution(times, K, P, Result(code), sweep.residual, sweep.steps, escape, model, costs, samples)

    def flat(leaf: Array) -> Array:
        tail = () if leaf is costs.discount or leaf is code else leaf.shape[-2:]
        return jnp.broadcast_to(leaf, shape + tail).reshape(math.prod(shape), *tail)

    with jax.default_matmul_precision("highest"):
        model, code = as_model(system)
        if not shape:
            return one(model, costs, terminal, code)
        # Games in a chunk wait for its slowest, and on a CPU a small chunk stays in the cache.
        chunk = max(1, min(math.prod(shape), 64 if jax.default_backend() == "cpu" else 4096))
        games = jax.tree.map(flat, (model, costs, terminal, code))
        padded = -math.prod(shape) % chunk
        games = jax.tree.map(lambda x: jnp.concatenate([x, x[:padded]]).reshape(-1, chunk, *x.shape[1:]), games)
        solved = jax.lax.map(lambda part: jax.vmap(one)(*part), games)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: math.prod(shape)].reshape(shape + x.shape[2:]), solved)
