"""`jnzs solve`: the gains of a game file, from its model or from logs."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jnzs import plot
from jnzs.cli.options import FILE, JSON, SEED, problem_options
from jnzs.cli.problem import (
    SOLVER_OPTIONS,
    Options,
    Problem,
    cooperates,
    given,
    input_files,
    load_problem,
    poles,
    refuse,
    solve_problem,
)
from jnzs.cli.report import (
    PICTURES,
    count,
    gain_table,
    paragraph,
    picture,
    reporting,
    require_suffix,
    summary,
    warnings_so_far,
)
from jnzs.cooperative.pareto import pareto_front, price_of_anarchy
from jnzs.data.diagnose import diagnose
from jnzs.data.matrices import Data
from jnzs.files.output import atomic, check_outputs, write_csv
from jnzs.files.records import Record
from jnzs.files.solutions import SUFFIXES, Saved, as_record, write_record
from jnzs.finite_horizon.solve import FiniteSolution
from jnzs.nash.equilibria import Equilibria, equilibria
from jnzs.problem.solution import Solution
from jnzs.problem.status import SolveError, Status
from jnzs.uncertainty.errors import gain_errors


@click.command()
@problem_options
@click.option("--all", "every", is_flag=True, help="List all the equilibria that can be found.")
@SEED
@click.option("--price-of-anarchy", "anarchy", is_flag=True, help="Compare the equilibrium's cost with cooperation's.")
@click.option("--pareto", type=FILE, metavar="PNG", help="Plot the Pareto front, with the equilibrium marked.")
@click.option("--errors/--no-errors", default=True, help="With logs, find the gains' standard errors. On by default.")
@JSON
@click.option(
    "--out",
    "-o",
    type=FILE,
    multiple=True,
    metavar="FILE",
    help="Save the solution as .json or .npz, or the gains alone as .csv. May be repeated.",
)
def solve(**options: Any) -> None:
    """Solve a game, from its model or from logs.

    GAME is a JSON, TOML, .npz or .mat file with the keys A, B, Q and R. With --log it needs only Q and R. Options
    take the place of the file's values. The gains follow u = -K x.
    """
    with reporting(options["as_json"], K=None, P=None, residual=None) as record, summary(not options["as_json"]) as say:
        for path in options["out"]:
            require_suffix("--out", path, (*SUFFIXES, ".csv"))
        require_suffix("--pareto", options["pareto"], PICTURES)
        check_outputs([*options["out"], options["pareto"]], input_files(options))
        problem = load_problem(options)
        _refuse_unsupported(problem, options)
        say(_heading(problem, options))
        if isinstance(problem.system, Data):
            record["data"] = _diagnosis(problem.system)
            say(_data_line(record["data"]))

        answer = _all(problem, options) if options["every"] else solve_problem(problem, options)
        solutions: list[Any] = answer if isinstance(answer, list) else [answer]
        facts = [_facts(problem, options, solution) for solution in solutions]
        data = {"data": record.pop("data")} if "data" in record else {}
        record |= as_record(answer) | facts[0] | {"states": problem.states, "inputs": problem.inputs} | data
        for entry, more in zip(record.get("equilibria", ()), facts, strict=False):
            entry |= more
        if isinstance(answer, Equilibria):
            say(repr(answer).partition("\n")[0])
        for k, (solution, more) in enumerate(zip(solutions, facts, strict=True)):
            say("\n".join([f"\nEquilibrium {k + 1}"] * options["every"] + list(_summary(problem, solution, more))))

        try:
            _compare(problem, options, answer, record, say)
        finally:  # A comparison that fails must not cost the user the solution.
            for path in options["out"]:
                _write(path, problem, solutions, record)
                say(f"Wrote {path}.")


def _refuse_unsupported(problem: Problem, options: Options) -> None:
    every = ["--all"] * options["every"]
    comparisons = ["--price-of-anarchy"] * options["anarchy"] + given(options, "pareto")
    if problem.game.horizon is not None:
        refuse(every + comparisons, "with a finite horizon")
    else:
        refuse(given(options, "points"), "without a horizon")
    if cooperates(problem, options):
        refuse(every, "with cooperation")
    if every:
        refuse(given(options, *SOLVER_OPTIONS, "k0"), "with --all")
    if problem.game.costs.players == 1:
        refuse(given(options, "pareto"), "for a game of one player")


def _all(problem: Problem, options: Options) -> Equilibria:
    found = equilibria(problem.system, problem.game.costs, key=jax.random.key(options["seed"]))
    if not found and found.complete:
        raise SolveError("The game has no stabilising feedback equilibrium.", Status.NO_SOLUTION)
    if not found:
        raise SolveError("No equilibrium was found, though one may exist. Try another --seed.", Status.NOT_FOUND)
    return found


def _diagnosis(data: Data) -> Record:
    found = diagnose(data)
    for message in found.warnings:
        warnings.warn(message, stacklevel=1)
    keys = "samples", "skipped", "rank", "needed", "condition", "misfit"
    return {key: np.asarray(getattr(found, key)).item() for key in keys}


def _initial_state(problem: Problem) -> Record:
    """The mean and covariance that costs refer to; both None for a unit covariance."""
    noise = problem.game.noise
    return {"x0": problem.game.x0, "covariance": noise.covariance if noise and np.any(noise.covariance) else None}


def _facts(problem: Problem, options: Options, solution: Solution | FiniteSolution) -> Record:
    """What the report adds to the saved solution."""
    game, system, finite = problem.game, problem.system, isinstance(solution, FiniteSolution)
    x0, covariance = _initial_state(problem).values()
    moment = np.eye(game.costs.states) if x0 is None and covariance is None else np.zeros(())
    moment = moment + (0 if x0 is None else np.outer(x0, x0)) + (0 if covariance is None else np.asarray(covariance))
    facts: Record = {"cost": [float(np.sum(np.asarray(P)[0 if finite else ...] * moment)) for P in solution.P]}
    if isinstance(solution, Solution):
        eigenvalues = np.sort_complex(poles(system, solution))[::-1]
        facts["poles"] = np.column_stack([eigenvalues.real, eigenvalues.imag])
    if cooperates(problem, options):
        facts["weights"] = np.ones(game.costs.players) if game.weights is None else game.weights
    if isinstance(system, Data) and options["errors"]:
        if isinstance(solution, Solution) and not cooperates(problem, options):
            errors = gain_errors(system, game.costs, solution)
            facts["standard_errors"], messages = errors.K, errors.warnings
        else:
            messages = ("Standard errors are not supported with a finite horizon or cooperation.",)
        for message in messages:
            warnings.warn(message, stacklevel=1)
    return facts


def _heading(problem: Problem, options: Options) -> str:
    game, dt = problem.game, problem.system.dt
    parts = [count(game.costs.players, "player"), count(game.costs.states, "state")]
    parts.append("continuous time" if dt is None else f"discrete time with dt = {dt:g}")
    parts += [] if game.costs.discount is None else [f"discount {float(game.costs.discount):g}"]
    parts += [] if game.costs.cross is None and game.costs.input_cross is None else ["cross terms"]
    parts += [] if game.horizon is None else [f"horizon {game.horizon:g}"]
    return f"{'Cooperative' if cooperates(problem, options) else 'Nash'} game {options['game']}: {', '.join(parts)}"


def _data_line(data: Record) -> str:
    skipped = f" ({count(data['skipped'], 'step')} skipped at gaps)" if data["skipped"] else ""
    return (
        f"Data: {data['samples']:,} samples{skipped}, rank {data['rank']} of {data['needed']}, "
        f"condition {data['condition']:.1e}, misfit {data['misfit']:.1e}"
    )


def _summary(problem: Problem, solution: Solution | FiniteSolution, facts: Record) -> Iterator[str]:
    yield f"Certified: residual {float(solution.residual):.1e} after {count(int(solution.steps), 'step')}"
    if "poles" in facts:
        sizes = facts["poles"][:, 0] if solution.dt is None else np.hypot(*facts["poles"].T)
        yield f"Closed loop: the slowest pole has {'magnitude' if solution.dt else 'real part'} {sizes.max():.6g}"
        if sizes.max() >= bool(solution.dt):
            warnings.warn("The closed loop is not stable; only the discount keeps the costs finite.", stacklevel=1)
    if "weights" in facts:
        yield "Weights: " + ", ".join(f"{weight:g}" for weight in facts["weights"].tolist())
    x0, covariance = _initial_state(problem).values()
    start = "from x0" if x0 is not None else "tr P"
    start = start if covariance is None else "from the initial distribution"
    finite = isinstance(solution, FiniteSolution)
    errors = facts.get("standard_errors", [None] * len(solution.K))
    for i, K in enumerate(solution.K):
        detail = " at t = 0" if finite else "" if errors[i] is None else ", each with its standard error"
        yield f"\nPlayer {i + 1}: cost {facts['cost'][i]:.6g} ({start}). Gains K of u = -K x{detail}:"
        yield gain_table(K[0] if finite else K, errors[i], problem.inputs[i], problem.states)


def _compare(problem: Problem, options: Options, answer: Saved, record: Record, say: Any) -> None:
    system, costs, start = problem.system, problem.game.costs, _initial_state(problem)
    nash: Any = None if cooperates(problem, options) else answer
    if options["pareto"]:
        front = pareto_front(system, costs, nash=nash[0] if isinstance(nash, list) else nash, **start)
        with picture(options["pareto"]) as figure:
            plot.pareto_front(front, figure.subplots())
        record["pareto"] = {"weights": front.weights, "cost": front.values, "nash_cost": front.nash_values}
        say(f"\n{paragraph(repr(front).splitlines()[0])}\nWrote {options['pareto']}.")
    if options["anarchy"]:
        price = float(price_of_anarchy(system, costs, problem.game.weights, nash=nash, **start))
        record["price_of_anarchy"] = price
        say(f"\nPrice of anarchy{', for the worst equilibrium' * options['every']}: {price:.6g}")


def _write(path: Path, problem: Problem, solutions: list[Any], record: Record) -> None:
    if path.suffix.lower() != ".csv":
        write_record(path, record | {"warnings": warnings_so_far()})
        return
    first = solutions[0]
    blocks: Any = [([], first.K)]
    lead = []
    if isinstance(first, FiniteSolution):
        lead, gains = ["t"], [np.asarray(K) for K in first.K]
        blocks = (([t], [K[k] for K in gains]) for k, t in enumerate(first.t.tolist()))
    elif "equilibria" in record:
        lead, blocks = ["equilibrium"], (([k + 1], solution.K) for k, solution in enumerate(solutions))
    owners = [(i + 1, name) for i, names in enumerate(problem.inputs) for name in names]
    rows = (
        [*where, *owner, *gain]
        for where, K in blocks
        for owner, gain in zip(owners, itertools.chain(*(gain.tolist() for gain in K)), strict=True)
    )
    with atomic(path) as file:
        write_csv(file, [*lead, "player", "input", *problem.states], rows)
