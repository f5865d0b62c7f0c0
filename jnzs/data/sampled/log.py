"""A log's runs end to end, and which of its steps were recorded in full."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jnzs.data.sampled.backend import PerStep, Values, namespace, running_maximum
from jnzs.data.sampled.runs import Run

_PAUSE = 3.0  # A step this many times as long as nine in ten is a pause in the recording.
_GAP = 1.45  # A step this many times as long as the usual one may have lost a row.
_ON_GRID = 0.05  # The relative jitter within which a step counts as one tick of the clock.
_SHORT = 0.1  # The quantile that stands for the short steps, however many rows are missing.
_GRID_SHARE = 0.25  # If this share of the steps are equally short, they are the clock's ticks.
_LEAST_TICKS = 0.6  # In discrete time, a shorter step is a sample too many.
_OFF_TICK = 0.3  # A step this far from a whole number of ticks is more than jitter,
_OFF_TICK_SHARE = 0.05  # and a discrete-time log may have this share of such steps.
_LEAST_LEFT = 0.2  # The share of the steps that must remain once the gaps are left out.
_CLOCK_ROUNDINGS = 4  # The error of a difference of two clock readings, in units of their last place.


class Log(NamedTuple):
    """Runs end to end, with the players' channels side by side. Step k leads from row k to row k + 1."""

    t: Float[Values, " rows"]
    x: Float[Values, "rows n"]
    u: Float[Values, "rows m"]
    y: Float[Values, "rows p"]
    run: Int[Values, " rows"]
    h: PerStep  # The length of each step; zero from one run to the next.
    phase: PerStep  # The middle of each step, on a scale from −1 to 1 over its run.
    gap: Bool[Values, " steps"]  # Whether a row may be missing inside the step.
    usable: Bool[Values, " steps"]
    bounds: tuple[int, ...]  # The first row of each run, and the number of rows.

    @property
    def runs(self) -> list[slice]:
        """The steps of each run."""
        return [slice(first, last - 1) for first, last in itertools.pairwise(self.bounds)]

    @property
    def longest_run(self) -> slice:
        return max(self.runs, key=lambda steps: steps.stop - steps.start)

    def rows(self, first: int, last: int) -> "Log":
        """The part from one row up to another."""
        inside = (bound - first for bound in self.bounds if first < bound < last)
        rows = slice(first, last)
        steps = slice(first, last - 1)
        return Log(
            t=self.t[rows],
            x=self.x[rows],
            u=self.u[rows],
            y=self.y[rows],
            run=self.run[rows] - self.run[first],
            h=self.h[steps],
            phase=self.phase[steps],
            gap=self.gap[steps],
            usable=self.usable[steps],
            bounds=(0, *inside, last - first),
        )


def as_log(runs: list[Run], dt: float | None) -> Log:
    """Join the runs. In discrete time, `dt` is the sample time, and only steps of that length are usable."""
    xp = namespace(runs)
    dtype = np.float64 if xp is np else jnp.result_type(float)
    clock = namespace([run.t for run in runs])  # Concrete times keep their precision, whatever JAX's is.

    def rows(run: Run, tables: tuple[Values, ...]) -> Values:
        whole = [table if len(table) == len(run.t) else xp.concatenate([table, table[-1:]]) for table in tables]
        return xp.concatenate([xp.zeros((len(run.t), 0)), *whole], 1, dtype=dtype)

    def end_to_end(parts: list[Values]) -> Values:
        return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts)

    def per_step(parts: list[Values]) -> Values:
        return end_to_end([clock.pad(part, (0, 1)) for part in parts])[:-1]

    steps = [step_lengths(run.t) for run in runs]
    return Log(
        t=end_to_end([run.t.astype(float) for run in runs]),
        x=end_to_end([xp.asarray(run.x, dtype) for run in runs]),
        u=end_to_end([rows(run, run.u) for run in runs]),
        y=end_to_end([rows(run, run.y) for run in runs]),
        run=np.repeat(np.arange(len(runs), dtype=np.int32), [len(run.t) for run in runs]),
        h=per_step(steps),
        phase=per_step([(2 * h.cumsum() - h) / h.sum() - 1 for h in steps]),
        gap=per_step([h > _GAP * _usual_step(h) for h in steps]),
        usable=per_step([_is_unbroken(h, dt) for h in steps]),
        bounds=(0, *itertools.accumulate(len(run.t) for run in runs)),
    )


def step_lengths(t: Float[Values, " rows"]) -> PerStep:
    """The differences of t. The rounding of a large clock reading, such as seconds since 1970, is not jitter."""
    xp = namespace(t)
    h = xp.diff(t).astype(float)
    slack = _CLOCK_ROUNDINGS * xp.finfo(t.dtype).eps * xp.abs(t).max() if t.dtype.kind == "f" else 0.0
    ticks = xp.rint(h / xp.quantile(h, _GRID_SHARE, method="lower"))
    even = ticks * (h.sum() / ticks.sum())
    rounding = xp.where((ticks.min() > 0) & (xp.abs(h - even).max() <= slack), even - h, 0)
    return h + jax.lax.stop_gradient(rounding) if xp is jnp else np.where(rounding != 0, even, h)


def _usual_step(h: PerStep) -> Float[Values, ""]:
    """The step of the grid that a quarter of the samples lie on, or else the median."""
    xp = namespace(h)
    short, middle = xp.quantile(h, xp.asarray([_SHORT, 0.5]))
    return xp.where(xp.mean(xp.abs(h / short - 1) < _ON_GRID) > _GRID_SHARE, short, middle)


def _is_unbroken(h: PerStep, dt: float | None) -> Bool[Values, " steps"]:
    xp = namespace(h)
    return (h > 0) & (h <= _PAUSE * xp.quantile(h, 1 - _SHORT)) if dt is None else xp.rint(h / dt) == 1


def sample_time(runs: list[Run]) -> float:
    """The step of a discrete-time log, whose rows may be missing and whose clock may jitter."""
    h = np.concatenate([step_lengths(run.t) for run in runs])
    ticks = h / np.median(h[h < 1.5 * np.quantile(h, _SHORT)])
    if ticks.min() < _LEAST_TICKS or np.mean(np.abs(ticks - np.rint(ticks)) > _OFF_TICK) > _OFF_TICK_SHARE:
        raise ValueError(
            f"A discrete-time log needs evenly spaced samples, but its steps range from {h.min():g} to {h.max():g}. "
            "Give the step numbers as the time, or leave the option discrete out."
        )
    return float(f"{h[np.rint(ticks) == 1].mean():.10g}")


def without_hidden_changes(log: Log) -> Log:
    """Leave out each gap across which the input differs, since the time of that change is lost.

    If that would leave too little, the long steps are the log's own way of sampling, and they stay.
    """
    xp = namespace(log.u, log.gap)
    left = log.usable & ~(log.gap & xp.any(log.u[1:] != log.u[:-1], 1))
    enough = left.sum() >= xp.maximum(2 * (log.x.shape[1] + log.u.shape[1]), _LEAST_LEFT * log.usable.sum())
    return log._replace(usable=xp.where(enough, left, log.usable), gap=log.gap & enough)


def set_aside(log: Log, spikes: Bool[Values, " rows"], bridge: bool = False) -> Log:
    """Replace the samples in `spikes` by the line between their neighbours, and leave out the steps that touch them.

    With `bridge`, the line is good enough to stand in for the states: the steps stay, and so do the logged inputs.
    """
    xp = namespace(log.x, spikes)
    spikes = xp.asarray(spikes)
    row = np.arange(len(spikes))
    before = running_maximum(xp.where(spikes, 0, row))
    after = row[-1] - running_maximum(xp.where(spikes[::-1], 0, row))[::-1]
    # At either end of a run there is only one neighbour.
    has_before, has_after = (~spikes[side] & (xp.asarray(log.run)[side] == log.run) for side in (before, after))
    share = xp.where(has_before & has_after, (row - before) / xp.maximum(after - before, 1), has_after)[:, None]

    def mended(values: Values) -> Values:
        values = xp.asarray(values)
        return xp.where(spikes[:, None], (1 - share) * values[before] + share * values[after], values)

    lost = spikes & ~(has_before & has_after) if bridge else spikes
    return log._replace(
        x=mended(log.x),
        u=log.u if bridge else mended(log.u),
        y=mended(log.y),
        usable=log.usable & ~lost[:-1] & ~lost[1:],
    )


def nearest_rows(log: Log, times: Float[Values, " spikes"]) -> Bool[Values, " rows"]:
    """The sample nearest to each of these times, in every run that includes it."""
    xp = namespace(log.t, times)
    marks = []
    for first, last in itertools.pairwise(log.bounds):
        t = log.t[first:last]
        nearest = xp.searchsorted((t[:-1] + t[1:]) / 2, times)
        marks.append(xp.isin(np.arange(len(t)), xp.where((times >= t[0]) & (times <= t[-1]), nearest, -1)))
    return xp.concatenate(marks)
