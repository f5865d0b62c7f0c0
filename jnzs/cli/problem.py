"""From the shared options to a problem, and from the problem to its solution."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from jnzs.cli.options import value
from jnzs.cli.report import remember_samples
from jnzs.cooperative.solve import solve_cooperative
from jnzs.data.matrices import Data
from jnzs.data.plant import System, as_model
from jnzs.files.games import GameFile, build_game, read_values
from jnzs.files.logs import Log, channel_names, read_log, state_names
from jnzs.files.solutions import load_solution
from jnzs.files.terms import Sizes
from jnzs.finite_horizon.solve import FiniteSolution, solve_finite
from jnzs.nash.data_iteration import DataIteration
from jnzs.nash.lyapunov_iteration import LyapunovIteration
from jnzs.nash.solve import solve
from jnzs.nash.solvers import Auto, Solver
from jnzs.problem.solution import Solution

Options = dict[str, Any]

MAX_STEPS = 10**6
MAX_NUMBERS = 2 * 10**8
GAME_KEYS = "dt", "discount", "cross", "input_cross", "horizon", "terminal", "weights"
SOLVER_OPTIONS = "solver", "tol", "max_steps", "restarts"
_SOLVERS: Options = {"auto": Auto, "lyapunov": LyapunovIteration, "data": DataIteration}
_LOG_OPTIONS = "time", "states", "inputs", "outputs", "decimal", "encoding", "hold", "discrete"


class Problem(NamedTuple):
    game: GameFile
    system: System
    states: list[str]  # The user's names.
    inputs: list[list[str]]


def given(options: Options, *keys: str) -> list[str]:
    """Those of these options that the user gave, as they are typed."""
    present = (key for key in keys if options.get(key) is not False and options.get(key) not in (None, ()))
    return ["--" + key.replace("_", "-") for key in present]


def refuse(others: list[str], what: str) -> None:
    if others:
        raise ValueError(f"{others[0]} is not supported {what}.")


def input_files(options: Options) -> list[Path]:
    start = options["k0"] and _start_file(options["k0"])
    return [options["game"], *options["logs"], *options["more_logs"], *([start] if start else [])]


def load_problem(options: Options, changes: Options | None = None, outputs: bool = False) -> Problem:
    """The game file, changed by the options, with the plant of the logs if there are any."""
    path, logs = options["game"], [*options["logs"], *options["more_logs"]]
    if options["more_logs"] and not options["logs"]:
        raise click.UsageError(f"Got the extra argument {logs[0]}. Put --log before the logs.")
    changes = _changes(options) | (changes or {})
    game = build_game(
        read_values(path, changes | ({"V": None} if outputs and logs else {})), Sizes()
    )  # The log gives V's sizes.
    costs = game.costs
    if game.terminal is not None and game.horizon is None:
        raise ValueError("There are terminal weights but no horizon. Give --horizon, or --horizon inf to drop them.")
    states, inputs = state_names(costs.states), channel_names("u", costs.inputs)
    if not logs:
        refuse(given(options, *_LOG_OPTIONS), "without --log")
        if game.model is None:
            raise ValueError(f"{path} has costs but no plant. Add A and B to it, or give a log with --log.")
        return Problem(game, game.model, states, inputs)

    if game.model is not None:
        warnings.warn(f"The plant comes from the log, so A and B in {path} are not used.", stacklevel=1)
    for k, log in enumerate(logs):
        if any(log.samefile(other) for other in logs[:k]):
            raise ValueError(f"{log} is given twice, which would make the error bars too small.")
    columns = {key: options[key] for key in ("time", "states", "decimal", "encoding")}
    columns["inputs"] = _per_player(options["inputs"], costs.inputs)
    columns["outputs"] = options["outputs"] or None if outputs else ()
    runs = [_matching(log, read_log(log, **columns), game, outputs) for log in logs]
    t, x, u, y = map(list, zip(*runs, strict=True))
    remember_samples(logs, t)
    discrete = options["discrete"] or game.dt is not None
    data = Data.from_samples(t, x, u, y if outputs else None, hold=options["hold"] or "auto", discrete=discrete)
    if game.dt is not None and not math.isclose(data.dt or 0, game.dt, rel_tol=1e-3):
        raise ValueError(f"The game has dt = {game.dt:g}, but the log's samples are {data.dt:g} apart.")
    if game.dt is not None:
        data = Data(data.delta_x, data.x, data.u, data.y, game.dt, evidence=data.evidence)
    if data.y is not None:
        game = build_game(read_values(path, changes), Sizes(outputs=[len(y) for y in data.y]))
    return Problem(game, data, columns["states"] or states, columns["inputs"] or inputs)


def _changes(options: Options) -> Options:
    changes = {key: options[key] for key in (*GAME_KEYS, "x0") if options[key] is not None}
    if options["x0"] is not None:
        changes["mean"] = None
    if options["horizon"] == math.inf:
        refuse(given(options, "terminal"), "with --horizon inf")
        changes |= {"horizon": None, "terminal": None}
    if options["cooperative"] is False:
        refuse(given(options, "weights"), "with --nash")
        changes["weights"] = None
    if options["k0"] is not None:
        start = _start_file(options["k0"])
        saved = start and load_solution(start)
        if start and not isinstance(saved, Solution):
            raise ValueError(f"{start}: --k0 needs one stationary solution.")
        changes["K0"] = [K.tolist() for K in saved.K] if isinstance(saved, Solution) else value(options["k0"])
    return changes


def _start_file(text: str) -> Path | None:
    return None if not text.strip("0123456789.+-eE") or text.lstrip().startswith("[") else Path(text)


def _per_player(groups: tuple[list[str], ...], sizes: tuple[int, ...]) -> list[list[str]] | None:
    if len(groups) == 1 and len(groups[0]) == sum(sizes):
        remaining = iter(groups[0])
        return [[next(remaining) for _ in range(size)] for size in sizes]
    if groups and tuple(map(len, groups)) != sizes:
        raise ValueError(
            f"--inputs has {[len(group) for group in groups]} names, but the players have {list(sizes)} inputs."
        )
    return list(groups) or None


def _matching(path: Path, log: Log, game: GameFile, outputs: bool) -> Log:
    if log.x.shape[1] != game.costs.states:
        raise ValueError(
            f"{path} gives {log.x.shape[1]} state columns, but Q is for {game.costs.states} states. "
            "Name the columns with --states."
        )
    found, needed = (channel_names("u", sizes) for sizes in ([u.shape[1] for u in log.u], game.costs.inputs))
    if found != needed:
        raise ValueError(
            f"{path} has the inputs {_listed(found)}, but R is for {_listed(needed)} (player, channel). "
            "Name the columns with --inputs."
        )
    if outputs and log.y is None:
        raise ValueError(f"{path} lacks the outputs y1_1, y2_1, ... that observers need. Name them with --outputs.")
    if len(log.t) < 2:
        raise ValueError(f"{path} has only one sample.")
    return log


def _listed(groups: list[list[str]]) -> str:
    return ", ".join(name for group in groups for name in group)


def cooperates(problem: Problem, options: Options) -> bool:
    return bool(options["cooperative"]) or problem.game.weights is not None


def solve_problem(problem: Problem, options: Options) -> Solution | FiniteSolution:
    game, system = problem.game, problem.system
    if game.horizon is not None:
        refuse(
            ["Cooperation"] * cooperates(problem, options) + given(options, *SOLVER_OPTIONS, "k0"),
            "with a finite horizon",
        )
        return solve_finite(system, game.costs, times(problem, game.horizon, options["points"]), game.terminal)
    solver = _solver(options, system)
    if not cooperates(problem, options):
        return solve(system, game.costs, solver, game.K0)
    refuse(given(options, "k0"), "with cooperation")
    if not isinstance(solver, Auto):
        raise ValueError(f"--solver {options['solver']} is not supported with cooperation.")
    return solve_cooperative(system, game.costs, game.weights, solver)


def _solver(options: Options, system: System) -> Solver:
    name = options["solver"] or "auto"
    refuse(given(options, "max_steps" if name == "auto" else "restarts"), f"with --solver {name}")
    if name == "data" and not isinstance(system, Data):
        raise ValueError("--solver data works on logs only. Give --log, or use --solver lyapunov.")
    settings = {key: options[key] for key in SOLVER_OPTIONS[1:] if options[key] is not None}
    return _SOLVERS[name](**settings)


def times(problem: Problem, span: float, points: int | None) -> np.ndarray:
    """Even times from zero to `span`; in discrete time, whole steps."""
    dt, costs = problem.system.dt, problem.game.costs
    if dt is None:
        ts = np.linspace(0, span, points or 201)
    else:
        if span / dt > MAX_STEPS:
            raise ValueError(f"{span:g} is more than {MAX_STEPS:,} steps of dt = {dt:g}, which is the limit.")
        steps = round(span / dt)
        if not math.isclose(steps * dt, span, rel_tol=1e-6):
            raise ValueError(f"{span:g} is not a whole number of steps of dt = {dt:g}. Give a time, not a count.")
        ts = dt * np.unique(np.linspace(0, steps, points or steps + 1).round())
    if problem.game.horizon is not None and len(ts) * costs.players * costs.states**2 > MAX_NUMBERS:
        raise ValueError(f"The values at {len(ts):,} times are more than {MAX_NUMBERS:,} numbers. Lower --points.")
    return ts


def poles(system: System, solution: Solution) -> np.ndarray:
    """The eigenvalues of A − Σ B[i] K[i]."""
    model = as_model(system)[0]
    return np.linalg.eigvals(np.asarray(model.A) - np.hstack(model.B) @ np.vstack(solution.K))


def rates(eigenvalues: np.ndarray, dt: float | None) -> np.ndarray:
    """How fast each mode grows, per unit of time."""
    return eigenvalues.real if dt is None else np.log(np.maximum(np.abs(eigenvalues), 1e-3)) / dt
