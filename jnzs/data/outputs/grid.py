"""Put a run on an even grid of times."""

import itertools

import numpy as np
from jaxtyping import Float

from jnzs.data.outputs.stretch import Stretch

_LONGEST_GAP = 6  # In steps. Over more, the inputs are too uncertain, and a new stretch starts.
_JITTER = 0.1  # The root mean square error of the steps, in steps, up to which they count as even.
_ROUNDED_CLOCK = 0.75  # The spread of the times about a line, in steps, that a coarse clock explains but no lost row.


def _is_even(t: Float[np.ndarray, " rows"]) -> bool:
    line = np.linspace(0, t[-1] - t[0], len(t))
    return bool(np.ptp(t - t[0] - line) < _ROUNDED_CLOCK * line[1])


def sample_time(runs: list[Stretch]) -> float:
    """The mean of the steps that skip no row."""
    usual = []
    for run in runs:
        steps = np.diff(run.t)
        middle = np.quantile(steps, 0.5, method="lower")
        usual.append(steps if _is_even(run.t) else steps[np.rint(steps / middle) == 1])
    means = [steps.mean() for steps in usual]
    if max(means) > (1 + _JITTER) * min(means):
        raise ValueError(
            f"The runs have different sample times, from {min(means):.4g} to {max(means):.4g}. Resample them to one."
        )
    # Twelve digits drop the rounding of the differences, so that a log at steps of 0.05 has just that dt.
    return float(f"{np.concatenate(usual).mean():.12g}")


def on_grid(run: Stretch, dt: float) -> tuple[list[Stretch], bool]:
    """The stretches between a run's long gaps, and whether they had to be interpolated."""
    steps = np.ones(len(run.t) - 1) if _is_even(run.t) else np.diff(run.t) / dt
    short = steps < _LONGEST_GAP + 0.5
    uneven = np.mean(((steps - np.rint(steps)) * short) ** 2) > _JITTER**2
    edges = [0, *(np.flatnonzero(~short) + 1), len(run.t)]
    stretches = [
        _interpolated(run.rows(start, stop), dt) if uneven else _spread(run.rows(start, stop), steps[start : stop - 1])
        for start, stop in itertools.pairwise(edges)
    ]
    return [bridged(stretch) for stretch in stretches], bool(uneven)


def _spread(run: Stretch, steps: Float[np.ndarray, " rows-1"]) -> Stretch:
    """Insert the skipped rows, with the inputs held."""
    ticks = np.concatenate([[0], np.cumsum(np.rint(steps))])
    grid = np.arange(ticks[-1] + 1)
    last = np.searchsorted(ticks, grid, "right") - 1
    known = run.known[last] & (ticks[last] == grid)[:, None]
    return Stretch(t=np.interp(grid, ticks, run.t), u=run.u[last], y=run.y[last], known=known)


def _interpolated(run: Stretch, dt: float) -> Stretch:
    """The outputs at even times, and the mean of the held inputs over each step."""
    elapsed = run.t - run.t[0]
    grid = dt * np.arange(elapsed[-1] // dt + 2)
    edges = np.append(elapsed, grid[-1] + dt)
    integrals = np.cumsum(np.vstack([0 * run.u[:1], run.u * np.diff(edges)[:, None]]), 0)
    u = np.column_stack([np.diff(np.interp(grid, edges, integral)) / dt for integral in integrals.T])
    y = np.column_stack([np.interp(grid[:-1], elapsed, output) for output in run.y.T])
    return Stretch(t=run.t[0] + grid[:-1], u=u, y=y, known=~np.isnan(y))


def bridged(stretch: Stretch) -> Stretch:
    """Join the measurements by lines, as a first guess of those that are not known."""
    y = stretch.y.copy()
    rows = np.arange(len(stretch.y))
    for output, known in zip(y.T, stretch.known.T, strict=True):
        if known.any():
            output[~known] = np.interp(rows[~known], rows[known], output[known])
    return stretch._replace(y=y)
