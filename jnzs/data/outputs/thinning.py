"""Thin a log whose outputs are measured less often than its rows are written."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jnzs.data.outputs.stretch import SHORTEST_STRETCH, Stretch

_FEWEST_UPDATES = 20  # Fewer changes of a reading may be evenly spaced by chance.
_LATE = 1 / 4  # The share of its period by which a sensor with its own clock may miss the logger's rows.
_REGULAR = 0.8  # The share of its updates that must come on time. A coarse sensor repeats itself for uneven spans.
_ADJACENT = 1 / 4  # If this share of the measurements are in adjacent rows, the others count as missing.


def at_sensor_rate(runs: list[Stretch]) -> list[Stretch] | None:
    """The rows with a fresh measurement of every output. None if that is the rule for all rows.

    Between its measurements, a slow sensor's column holds NaN or its last reading. A model would spend its states on
    predicting whatever fills those rows.
    """
    fresh = [run.complete & updated for run, updated in zip(runs, _updates(runs), strict=True)]
    gaps = _gaps(fresh)
    if len(gaps) < SHORTEST_STRETCH or np.mean(gaps == 1) >= _ADJACENT:
        return None
    return [_thinned(run, rows) for run, rows in zip(runs, fresh, strict=True) if rows.sum() > 1]


def _updates(runs: list[Stretch]) -> list[Bool[np.ndarray, " rows"]]:
    """For each run, the rows in which the slowest sensor gave a reading, if it repeats that for a regular span."""
    updates = [np.ones(len(run.t), bool) for run in runs]
    slowest = 1.0
    for output in range(runs[0].y.shape[1]):
        changes = [np.append(False, np.diff(run.y[:, output]) != 0) for run in runs]
        if len(gaps := _gaps(changes)) >= _FEWEST_UPDATES:
            period = float(np.median(gaps))
            if period > slowest and np.mean(np.abs(gaps - period) <= _LATE * period) >= _REGULAR:
                updates = changes
                slowest = period
    return updates


def _gaps(marks: list[Bool[np.ndarray, " rows"]]) -> Int[np.ndarray, " gaps"]:
    """The rows from each marked row to the next of its run."""
    return np.concatenate([np.diff(np.flatnonzero(marked)) for marked in marks])


def _thinned(run: Stretch, kept: Bool[np.ndarray, " rows"]) -> Stretch:
    """The kept rows, each with the mean of the held inputs until the next."""
    return Stretch(t=run.t[kept], u=_mean_inputs(run, np.flatnonzero(kept)), y=run.y[kept], known=run.known[kept])


def _mean_inputs(run: Stretch, starts: Int[np.ndarray, " kept"]) -> Float[np.ndarray, "kept m"]:
    steps = np.diff(run.t)
    held = np.append(steps, steps[-1])[:, None]
    # Measured from its first value, an input that never changes stays exactly constant.
    return run.u[0] + np.add.reduceat((run.u - run.u[0]) * held, starts) / np.add.reduceat(held, starts)
