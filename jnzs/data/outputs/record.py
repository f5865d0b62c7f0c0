"""A log of inputs and outputs, checked, put on an even grid, and scaled."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jnzs.data.outputs.grid import bridged, on_grid, sample_time
from jnzs.data.outputs.stretch import SHORTEST_STRETCH, Stretch, known_rows
from jnzs.data.outputs.thinning import at_sensor_rate
from jnzs.data.sampled.runs import Run, as_runs, lists_runs
from jnzs.problem.arrays import Numeric, PerPlayer, is_traced

_LONGEST_STRETCH = 5000  # Longer ones are cut up, which bounds the memory and lets the offset follow a slow drift.
_SPIKE = 5.0  # A spike is this many times the largest usual change between samples,
_USUAL_CHANGES = 0.95  # which is this quantile of the changes.
_NEIGHBOURS = 3  # On each side of a spike. Their median stands for the signal, even beside a second spike.


class Units(NamedTuple):
    """A signal is mean + scale × its scaled value."""

    mean: Float[np.ndarray, " channels"]
    scale: Float[np.ndarray, " channels"]


class Record(NamedTuple):
    """A log whose signals have zero mean and unit variance, so that no choice depends on their units."""

    stretches: list[Stretch]
    dt: float
    inputs: tuple[int, ...]
    u_units: Units
    y_units: Units
    samples: int
    span: float
    notes: list[str]


def as_record(t: Numeric, y: Numeric, u: PerPlayer, spikes: bool) -> Record:
    """Check one run, or a list of them if `t` is a list of vectors. `spikes` says whether to set those aside."""
    if is_traced((t, y, u)):
        raise TypeError("identify looks at the numbers, so call it outside jit, vmap and grad. Its plant then traces.")
    checked = as_runs(t, _as_one_table(t, y), u, None, name="y", blanks=True)
    runs = [_as_stretch(run) for run in checked]
    thinned = at_sensor_rate(runs)
    runs = thinned or runs
    dt = sample_time(runs)
    gridded = [on_grid(run, dt) for run in runs]
    stretches = [part for parts, _ in gridded for part in parts if known_rows(part) >= SHORTEST_STRETCH]
    if not stretches:
        raise ValueError(f"The log has no {SHORTEST_STRETCH} rows without a break. Record for longer.")
    notes = []
    if thinned:
        notes.append(
            f"The outputs are measured only every {dt:.4g}, so those rows are used. An input that changes between them "
            "counts as its mean, which blurs fast modes."
        )
    if len(runs) > 1:
        notes.append(f"Each of the {len(runs)} runs has its own operating point. The model takes their mean.")
    if any(resampled for _, resampled in gridded):
        notes.append(f"The times are uneven, so the log was interpolated at steps of {dt:.4g}, which blurs fast modes.")
    if missing := sum(len(part.t) - known_rows(part) for part in stretches):
        notes.append(f"Rows without a measurement, bridged by the model: {missing}.")
    if lost := sum(len(parts) for parts, _ in gridded) - len(stretches):
        notes.append(f"Stretches of fewer than {SHORTEST_STRETCH} rows, left out: {lost}.")
    if spikes:
        found = [_spikes(part.y) & part.known for part in stretches]
        times = np.concatenate([part.t[spike.any(1)] for part, spike in zip(stretches, found, strict=True)])
        stretches = [bridged(s._replace(known=s.known & ~spike)) for s, spike in zip(stretches, found, strict=True)]
        if len(times):
            notes.append(f"Spikes set aside: {len(times)}, the first at t = {times[0]:.10g}.")
    u_units = _units("Input", [part.u for part in stretches])
    y_units = _units("Output", [part.y for part in stretches])
    scaled = [
        part._replace(u=(part.u - u_units.mean) / u_units.scale, y=(part.y - y_units.mean) / y_units.scale)
        for part in stretches
    ]
    return Record(
        stretches=[piece for part in scaled for piece in _cut(part)],
        dt=dt,
        inputs=checked[0].channels.inputs,
        u_units=u_units,
        y_units=y_units,
        samples=sum(len(run.t) for run in runs),
        span=float(sum(run.t[-1] - run.t[0] for run in runs)),
        notes=notes,
    )


def _as_one_table(t: Numeric, y: Numeric) -> Numeric:
    """Outputs that are listed by sensor or by player, as `read_log` gives them, side by side."""
    if not isinstance(y, list | tuple):
        return y
    if lists_runs(t):
        return list(map(_as_one_table, t, y)) if len(y) == len(t) else y
    rows = np.asarray(t).shape[:1]
    is_listed = y and (len(y),) != rows and all(np.shape(part)[:1] == rows for part in y)
    return np.column_stack(y) if is_listed else y


def _as_stretch(run: Run) -> Stretch:
    """A held input's last row is never used, so it may be missing."""
    u = [np.pad(own, ((0, len(run.t) - len(own)), (0, 0)), "edge") for own in run.u]
    y = np.asarray(run.x, float)
    return Stretch(t=np.asarray(run.t, float), u=np.hstack(u, dtype=float), y=y, known=~np.isnan(y))


def _spikes(y: Float[np.ndarray, "rows p"]) -> Bool[np.ndarray, "rows p"]:
    """Samples that leave their neighbours by far more than the signal moves, here or as a rule."""
    changes = np.abs(np.diff(y, axis=0))
    # A coarse sensor mostly repeats itself, and then one of its steps is the usual change.
    resolution = np.min(changes, 0, where=changes > 0, initial=np.inf)
    usual = np.maximum(np.quantile(changes, _USUAL_CHANGES, 0), resolution)
    padded = np.pad(y, ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), "reflect")
    around = np.sort([padded[k : k + len(y)] for k in range(2 * _NEIGHBOURS + 1) if k != _NEIGHBOURS], 0)
    nearby = around[-2] - around[1]
    return np.abs(y - (around[_NEIGHBOURS - 1] + around[_NEIGHBOURS]) / 2) > _SPIKE * np.maximum(usual, nearby)


def _units(kind: str, parts: list[Float[np.ndarray, "rows channels"]]) -> Units:
    """The mean, and the spread within the stretches: a difference between them may be their offsets."""
    if (constant := np.all([np.ptp(part, axis=0) == 0 for part in parts], 0)).any():
        remedy = "Excite it, or leave it out." if kind == "Input" else "Check the sensor, or leave it out."
        raise ValueError(f"{kind} {constant.argmax() + 1} never changes within a run, so it shows nothing. {remedy}")
    scale = np.concatenate([part - part.mean(0) for part in parts]).std(0)
    return Units(mean=np.concatenate(parts).mean(0), scale=scale)


def _cut(stretch: Stretch) -> list[Stretch]:
    pieces = -(-len(stretch.t) // _LONGEST_STRETCH)
    edges = np.linspace(0, len(stretch.t), pieces + 1).astype(int)
    return [stretch.rows(start, stop) for start, stop in itertools.pairwise(edges)]
