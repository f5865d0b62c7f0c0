"""`jnzs excite`: an input sequence to play on a rig."""

import math
import sys
import warnings
from pathlib import Path

import click
import jax
import numpy as np

from jnzs.cli.options import FILE, SEED, names, numbers, positive
from jnzs.cli.problem import rates
from jnzs.cli.report import count
from jnzs.data.excitation import excitation, least_intervals
from jnzs.files.games import load_game
from jnzs.files.logs import channel_names
from jnzs.files.output import atomic, check_outputs, write_csv
from jnzs.problem.model import Model

MAX_NUMBERS = 50_000_000


@click.command()
@click.argument("game", type=FILE, required=False)
@click.option("--states", type=click.IntRange(1), metavar="N", help="The number of states, or an upper bound.")
@click.option(
    "--inputs",
    type=names,
    multiple=True,
    metavar="M1,M2,...|NAME,...",
    help="How many inputs each player has, or the names of the input columns.",
)
@click.option("--interval", type=positive, metavar="TIME", help="How long to hold each level.  [default: from A]")
@click.option("--intervals", type=click.IntRange(1), metavar="N", help="How many levels.  [default: 4 x the least]")
@click.option("--duration", type=positive, metavar="TIME", help="How long to run, in place of --intervals.")
@click.option("--dt", type=positive, metavar="STEP", help="The time between rows.  [default: a row per level]")
@click.option(
    "--amplitude", type=numbers, default="1", metavar="A,...", help="The largest size: one, or one per input."
)
@click.option(
    "--offset", type=numbers, default="0", metavar="U,...", help="The operating point: one, or one per input."
)
@click.option("--time", default="t", metavar="NAME", help="The name of the time column.")
@SEED
@click.option("--out", "-o", type=FILE, metavar="CSV", help="Where to write.  [default: standard output]")
def excite(
    game: Path | None,
    states: int | None,
    inputs: tuple[list[str], ...],
    interval: float | None,
    intervals: int | None,
    duration: float | None,
    dt: float | None,
    amplitude: list[float],
    offset: list[float],
    time: str,
    seed: int,
    out: Path | None,
) -> None:
    """Write an exciting input sequence for a rig.

    Each row's inputs are held until the next row. The sizes come from GAME, or from --states and --inputs.
    """
    check_outputs([out], [game])
    loaded = None if game is None else load_game(game)
    if loaded is None and (states is None or not inputs):
        raise click.UsageError("Give a game file, or both --states and --inputs.")
    model, columns = None if loaded is None else loaded.model, _columns([name for group in inputs for name in group])
    if loaded is not None:
        standard = _columns(list(map(str, loaded.costs.inputs)))
        states, columns, dt = states or loaded.costs.states, columns or standard, dt or loaded.dt
        if len(columns) != len(standard):
            raise ValueError(f"--inputs gives {count(len(columns), 'input')}, but {game} has {len(standard)}.")
    assert states is not None
    m = len(columns)
    if len({time, *columns} - {""}) <= m:
        raise ValueError("Every column needs a name of its own.")
    for option, values in ("--amplitude", amplitude), ("--offset", offset):
        if len(values) not in (1, m):
            raise ValueError(f"{option} has {len(values)} numbers, but needs one, or one per input: {m}.")

    interval = interval or _default_interval(model, dt)
    repeats = 1 if dt is None else round(min(interval / dt, MAX_NUMBERS))
    if dt is not None and repeats < MAX_NUMBERS and not math.isclose(repeats * dt, interval, rel_tol=1e-6):
        raise ValueError(f"--interval {interval:g} is not a whole number of steps of {dt:g}.")
    if duration is not None:
        if intervals is not None:
            raise click.UsageError("Give --intervals or --duration, not both.")
        intervals = math.ceil(min(duration / interval * (1 - 1e-12), MAX_NUMBERS))
    intervals = intervals or 4 * least_intervals(m, states)
    if intervals * repeats * (m + 1) > MAX_NUMBERS:
        raise ValueError(f"The sequence would hold more than {MAX_NUMBERS:,} numbers, which is the limit.")
    levels = np.asarray(excitation(jax.random.key(seed), m, states, intervals, amplitude)) + offset
    span = intervals * interval
    if model is not None and rates(np.linalg.eigvals(model.A), model.dt).max() * span > math.log(100):
        warnings.warn(
            f"The plant is unstable, and by itself grows more than a hundredfold in {span:g}. Add this sequence to a "
            "stabilising controller's output and log the total input, or play it in several short runs.",
            stacklevel=1,
        )

    # Rounding the times gives 0.3 where the product is 0.30000000000000004.
    rows = (
        [float(f"{k * interval / repeats:.14g}"), *levels[k // repeats].tolist()] for k in range(intervals * repeats)
    )
    if out is None:
        write_csv(sys.stdout.buffer, [time, *columns], rows)
        return
    with atomic(out) as file:
        write_csv(file, [time, *columns], rows)
    click.echo(
        f"Wrote {out}: {intervals:,} levels of {count(m, 'input')}, each held for {interval:g}; {span:g} in all."
    )


def _columns(words: list[str]) -> list[str]:
    if not all(word.isdecimal() for word in words):
        return words
    sizes = list(map(int, words))
    if 0 in sizes or sum(sizes) > 10_000:
        raise ValueError("--inputs must give each player at least one input, and at most 10,000 in all.")
    return [name for group in channel_names("u", sizes) for name in group]


def _default_interval(model: Model | None, dt: float | None) -> float:
    """About the plant's fastest time constant, as a round number of seconds or of steps."""
    if model is not None and model.dt is not None:
        return model.dt
    fastest = 0 if model is None else np.abs(np.linalg.eigvals(model.A)).max()
    if fastest > 1e-12:
        return float(f"{1 / fastest:.1g}") if dt is None else dt * max(1, round(1 / fastest / dt))
    if dt is None:
        raise click.UsageError("Give --interval: about the plant's fastest time constant.")
    return dt
