"""`jnzs simulate`: run the closed loop and plot it."""

import itertools
import math
from pathlib import Path
from typing import Any

import click
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jnzs import plot
from jnzs.cli.options import FILE, JSON, SEED, names, positive, problem_options, value
from jnzs.cli.problem import (
    SOLVER_OPTIONS,
    Options,
    Problem,
    given,
    input_files,
    load_problem,
    poles,
    rates,
    refuse,
    solve_problem,
    times,
)
from jnzs.cli.report import PICTURES, picture, reporting, require_suffix
from jnzs.files.output import atomic, check_outputs, write_csv
from jnzs.files.solutions import load_solution
from jnzs.finite_horizon.solve import FiniteSolution
from jnzs.laned.stacked import check_problem
from jnzs.observers.design import design_observers
from jnzs.problem.solution import Solution
from jnzs.simulation.simulate import Path as Run
from jnzs.simulation.simulate import simulate as run_plant

_NOISE_KEYS = {"process_noise": "W", "sensor_noise": "V", "covariance": "covariance"}
_SOLVING = (*SOLVER_OPTIONS, "k0", "discount", "cross", "input_cross", "horizon", "terminal", "cooperative", "weights")


@click.command()
@problem_options
@click.option("--solution", type=FILE, metavar="FILE", help="Use a saved solution, rather than solve the game.")
@click.option("--duration", type=positive, metavar="TIME", help="[default: the horizon, or until the state settles]")
@click.option("--process-noise", type=value, metavar="JSON", help="W; a number multiplies the identity.")
@click.option("--sensor-noise", type=value, metavar="JSON", help="V for --observers, likewise.")
@click.option("--covariance", type=value, metavar="JSON", help="The covariance of the initial state, likewise.")
@click.option("--no-noise", is_flag=True, help="Leave out the file's noise.")
@click.option("--observers", is_flag=True, help="Let each player act on its own estimate of the state. Needs C and V.")
@click.option(
    "--outputs",
    type=names,
    multiple=True,
    metavar="NAME,...",
    help="The log's output columns, once for each player.  [default: y1_1,...]",
)
@SEED
@click.option("--plot", type=FILE, metavar="PNG", help="Where to plot.  [default: simulation.png]")
@click.option("--no-plot", is_flag=True, help="Do not plot.")
@JSON
@click.option("--out", "-o", type=FILE, metavar="CSV", help="Save the times, states and inputs.")
def simulate(**options: Any) -> None:
    """Run the closed loop of a game, and plot it.

    GAME and the logs are as for `jnzs solve`. The run starts from --x0 or the file's x0, or else with every state at
    one. With a covariance, that is the mean of a random start, and is zero by default.
    """
    with reporting(options["as_json"]) as record:
        if options["no_plot"]:
            refuse(given(options, "plot"), "with --no-plot")
        image = None if options["no_plot"] else options["plot"] or Path("simulation.png")
        require_suffix("--plot", image, PICTURES)
        check_outputs([image, options["out"]], [*input_files(options), options["solution"]])
        if not options["observers"]:
            refuse(given(options, "sensor_noise", "outputs"), "without --observers")
        changes = {key: options[name] for name, key in _NOISE_KEYS.items() if options[name] is not None}
        problem = load_problem(options, changes, options["observers"])
        solution = _saved(problem, options) if options["solution"] else solve_problem(problem, options)
        run, observers, noisy = _run(problem, solution, options)

        x, cost = np.asarray(run.x), [float(cost) for cost in run.cost]
        record |= {"success": True, "t": run.t, "x": x, "u": run.u, "estimates": run.estimates, "cost": cost}
        how = " with observers" * options["observers"] + (f", with noise from seed {options['seed']}" * noisy)
        lines = [
            f"Simulated {options['game']} from t = {float(run.t[0]):g} to {float(run.t[-1]):g}{how}",
            f"|x| goes from {np.linalg.norm(x[0]):.4g} to {np.linalg.norm(x[-1]):.4g}",
            *(f"Player {i + 1}: cost {cost[i]:.6g}, largest input {np.abs(u).max():.4g}" for i, u in enumerate(run.u)),
        ]
        if options["out"]:
            _write(options["out"], problem, run, options["time"] or "t")
        if image:
            _plot(image, problem, run, observers, options)
        if not options["as_json"]:
            click.echo("\n".join(lines + [f"Wrote {path}." for path in (options["out"], image) if path]))


def _saved(problem: Problem, options: Options) -> Solution | FiniteSolution:
    refuse(given(options, *_SOLVING), "with --solution, which carries its own costs")
    solution = load_solution(options["solution"])
    if isinstance(solution, list) or solution.residual.ndim:
        raise ValueError(f"{options['solution']} holds several solutions, but --solution needs one.")
    try:
        check_problem(problem.system, solution.costs)
        if not math.isclose(solution.dt or 0, problem.system.dt or 0, rel_tol=1e-6):
            raise ValueError(f"It has dt = {solution.dt}, and the game has dt = {problem.system.dt}.")
    except ValueError as error:
        raise ValueError(f"{options['solution']} belongs to another game. {error}") from None
    return solution


def _run(problem: Problem, solution: Solution | FiniteSolution, options: Options) -> tuple[Run, Any, bool]:
    """The run, its observers, and whether it was random."""
    system, noise, x0 = problem.system, problem.game.noise, problem.game.x0
    start = float(solution.t[0]) if isinstance(solution, FiniteSolution) else 0.0
    ts = start + times(problem, options["duration"] or _duration(problem, solution), options["points"])
    if isinstance(solution, FiniteSolution) and ts[-1] > solution.t[-1] + 1e-9 * (ts[-1] - start):
        raise ValueError(f"--duration goes past the horizon, which ends at {float(solution.t[-1]):g}.")
    noisy = drawn = False
    if noise is not None and not options["no_noise"]:
        drawn = bool(np.any(noise.covariance))
        noisy = drawn or options["observers"] or bool(np.any(noise.W))
    if x0 is None and not drawn:
        x0 = jnp.ones(system.states)
        noise = noise and eqx.tree_at(lambda noise: noise.mean, noise, x0)
    observers = None
    if options["observers"]:
        if noise is None or noise.V is None:
            raise ValueError("--observers needs the sensor noise. Give --sensor-noise, or V in the game file.")
        observers = design_observers(system, solution, noise, ts)  # type: ignore[arg-type]
    random: Options = {"noise": noise, "key": jax.random.key(options["seed"])} if noisy else {}
    return run_plant(system, solution, ts, None if drawn else x0, observers, **random), observers, noisy


def _duration(problem: Problem, solution: Solution | FiniteSolution) -> float:
    """The horizon, or five time constants of the slowest mode."""
    if isinstance(solution, FiniteSolution):
        return float(solution.t[-1] - solution.t[0])
    dt, slowest = problem.system.dt, abs(rates(poles(problem.system, solution), problem.system.dt).max())
    span = float(f"{5 / slowest:.2g}") if slowest > 1e-12 else 10.0
    return span if dt is None else dt * min(max(round(span / dt), 10), 10_000)


def _write(path: Path, problem: Problem, run: Run, time: str) -> None:
    estimates = run.estimates or ()
    header = [time, *problem.states, *itertools.chain(*problem.inputs)]
    header += [f"estimate{i + 1}_{name}" for i in range(len(estimates)) for name in problem.states]
    with atomic(path) as file:
        write_csv(file, header, map(np.ndarray.tolist, np.column_stack([run.t, run.x, *run.u, *estimates])))


def _plot(path: Path, problem: Problem, run: Run, observers: Any, options: Options) -> None:
    def labels(option: str, names: Any) -> list[str] | None:
        # Matplotlib reads $ as the start of a formula, and hides a label that begins with an underscore.
        return [" " + name.replace("$", r"\$") for name in names] if options[option] else None

    panels = 2 if observers is None else 3
    with picture(path, 3 * panels) as figure:
        axes = figure.subplots(panels, sharex=True)
        plot.states(run, axes[0], labels=labels("states", problem.states))
        plot.inputs(run, axes[1], labels=labels("inputs", itertools.chain(*problem.inputs)))
        if observers is not None:
            plot.estimates(run, observers, axes[2])
        for ax in axes:
            ax.label_outer()
