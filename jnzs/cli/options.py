"""The options that `solve` and `simulate` share: the game, its logs, its formulation and its solver."""

import csv
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(path_type=Path, readable=False)  # Opening the file gives a shorter message than click's check.
SEED = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="For random draws.")
JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the summary.")

Decorator = Callable[[Any], Any]


def names(text: str) -> list[str]:
    """Names between commas. A name that holds a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])]


def numbers(text: str) -> list[float]:
    try:
        values = [float(part) for part in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{text!r} is not a list of numbers, such as 1,0,-2.5.")
    return values


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise ValueError(f"{text} is not a positive number.")
    return value


def value(text: str) -> Any:
    """A value as a JSON game file would give it."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        raise ValueError(f"{text!r} is not a number or nested lists, such as [[[1, 0], [0, 1]], null].") from None


def _group(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


problem_options = _group(
    click.argument("game", type=FILE),
    click.argument("more_logs", nargs=-1, type=FILE, metavar="[--log CSV ...]"),
    click.option("--log", "logs", type=FILE, multiple=True, metavar="CSV", help="Take the plant from these logs."),
    click.option("--time", metavar="NAME", help="The time column.  [default: t]"),
    click.option("--states", type=names, metavar="NAME,...", help="The state columns.  [default: x1,x2,...]"),
    click.option(
        "--inputs",
        type=names,
        multiple=True,
        metavar="NAME,...",
        help="The input columns: all in order, or once for each player.  [default: u1_1,u1_2,...]",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The log's decimal mark, if it is ambiguous."),
    click.option("--encoding", metavar="NAME", help="The log's code page, such as cp1251, if it is not Unicode."),
    click.option(
        "--hold",
        type=click.Choice(["auto", "held", "linear", "smooth"]),
        help="What the logged inputs do between samples.  [default: auto]",
    ),
    click.option("--discrete", is_flag=True, help="Solve in discrete time, with the log's sample time."),
    click.option(
        "--dt", type=positive, metavar="STEP", help="Read A and B as x[k+1] = A x[k] + B u[k], with this step."
    ),
    click.option("--discount", type=float, metavar="RATE", help="Weigh the costs by exp(-RATE t)."),
    click.option("--cross", type=value, metavar="JSON", help="State-input cross weights, as in a game file."),
    click.option("--input-cross", type=value, metavar="JSON", help="Cross weights between the players' inputs."),
    click.option("--horizon", type=float, metavar="TIME", help="Solve over a finite horizon; inf removes the file's."),
    click.option("--terminal", type=value, metavar="JSON", help="Terminal weights; a number multiplies the identity."),
    click.option(
        "--points",
        type=click.IntRange(2, 10**6),
        metavar="N",
        help="How many times to report.  [default: 201, or every step]",
    ),
    click.option("--cooperative/--nash", default=None, help="Minimise a weighted sum of the costs, or do not."),
    click.option("--weights", type=numbers, metavar="W1,W2,...", help="Cooperate, with these weights."),
    click.option("--x0", type=numbers, metavar="X1,X2,...", help="The initial state."),
    click.option("--k0", "--K0", metavar="JSON|FILE", help="Gains to start from, or a saved solution."),
    click.option(
        "--solver",
        type=click.Choice(["auto", "lyapunov", "data"], case_sensitive=False),
        help="The default solver, Algorithm 1, or Algorithm 2 (logs only).",
    ),
    click.option("--tol", type=positive, metavar="TOL", help="The largest relative residual.  [default: 1e-8]"),
    click.option("--max-steps", type=click.IntRange(1, 10**6), metavar="N", help="For the solvers lyapunov and data."),
    click.option("--restarts", type=click.IntRange(0, 10**6), metavar="N", help="For the solver auto."),
)
