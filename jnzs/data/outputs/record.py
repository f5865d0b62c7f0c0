"""A log of inputs and outputs, checked, put on an even grid, and scaled."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jnzs.problem.arrays import Numeric, PerPlayer, is_traced, per_player

SHORTEST_STRETCH = 8  # In rows. A shorter one says little more than its own initial state and offset.
SAMPLE_ROWS = 10_000  # Enough to choose an order and a delay, at a cost that does not grow with the log.
_LONGEST_STRETCH = 5000  # Longer ones are cut up, which bounds the memory and lets the offset follow a slow drift.
_LONGEST_GAP = 6  # In steps. Over more, the inputs are too uncertain, and a new stretch starts.
_JITTER = 0.1  # The root mean square error of the steps, in steps, up to which they count as even.
_ROUNDED_CLOCK = 0.75  # The spread of the times about a line, in steps, that a coarse clock explains but no lost row.
_SPIKE = 5.0  # A spike is this many times the largest usual change between samples,
_USUAL_CHANGES = 0.95  # which is this quantile of the changes.
_NEIGHBOURS = 3  # On each side of a spike. Their median stands for the signal, even beside a second spike.


class Stretch(NamedTuple):
    """Rows at even steps, without a break."""

    t: Float[np.ndarray, " rows"]
    u: Float[np.ndarray, "rows m"]
    y: Float[np.ndarray, "rows p"]
    known: Bool[np.ndarray, "rows p"]  # Where this is False, y is only filled in.
    drifting: bool = False  # Whether the outputs' offsets may change linearly with time.

    def rows(self, start: int, stop: int | None = None) -> "Stretch":
        some = slice(start, stop)
        return self._replace(t=self.t[some], u=self.u[some], y=self.y[some], known=self.known[some])

    def trends(self) -> Float[np.ndarray, "rows trends"]:
        """The shapes that an offset may take: a constant, and a ramp through zero if it drifts."""
        return np.vander(np.linspace(-1, 1, len(self.t)), 2 if self.drifting else 1, increasing=True)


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
    runs, inputs = _as_runs(t, y, u)
    dt = _sample_time(runs)
    gridded = [_on_grid(run, dt) for run in runs]
    stretches = [part for parts, _ in gridded for part in parts if _known_rows(part) >= SHORTEST_STRETCH]
    if not stretches:
        raise ValueError(f"The log has no {SHORTEST_STRETCH} rows without a break. Record for longer.")
    notes = []
    if len(runs) > 1:
        notes.append(f"Each of the {len(runs)} runs has its own operating point. The model takes their mean.")
    if any(resampled for _, resampled in gridded):
        notes.append(f"The times are uneven, so the log was interpolated at steps of {dt:.4g}, which blurs fast modes.")
    if missing := sum(len(part.t) - _known_rows(part) for part in stretches):
        notes.append(f"Rows without a measurement, bridged by the model: {missing}.")
    if lost := sum(len(parts) for parts, _ in gridded) - len(stretches):
        notes.append(f"Stretches of fewer than {SHORTEST_STRETCH} rows, left out: {lost}.")
    if spikes:
        found = [_spikes(part.y) & part.known for part in stretches]
        times = np.concatenate([part.t[spike.any(1)] for part, spike in zip(stretches, found, strict=True)])
        stretches = [_bridged(s._replace(known=s.known & ~spike)) for s, spike in zip(stretches, found, strict=True)]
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
        inputs=inputs,
        u_units=u_units,
        y_units=y_units,
        samples=sum(len(run.t) for run in runs),
        span=float(sum(run.t[-1] - run.t[0] for run in runs)),
        notes=notes,
    )


def count_rows(stretches: list[Stretch]) -> int:
    """The rows in which every output was measured."""
    return sum(map(_known_rows, stretches))


def sample(stretches: list[Stretch]) -> list[Stretch]:
    """All the stretches; or of a long log, those in which the inputs move most."""
    liveliest = np.argsort(
        [-np.linalg.slogdet(np.atleast_2d(np.cov(part.u.T)))[1] for part in stretches], kind="stable"
    )
    rows = np.cumsum([_known_rows(stretches[k]) for k in liveliest])
    kept = [stretches[k] for k in sorted(liveliest[rows <= SAMPLE_ROWS])]
    # The inputs may take turns, and each must move somewhere.
    for j in np.flatnonzero(np.all([np.ptp(part.u, axis=0) == 0 for part in kept], 0)):
        kept.append(stretches[np.argmax([part.u[:, j].std() for part in stretches])])
    return kept


def delayed(stretches: list[Stretch], delay: tuple[int, ...]) -> list[Stretch]:
    """The stretches with each input as the plant feels it, from the first row at which all of them are known."""
    first = max(delay)
    return [
        part.rows(first)._replace(u=np.take_along_axis(part.u, np.arange(first, len(part.u))[:, None] - delay, 0))
        for part in stretches
        if _known_rows(part.rows(first)) >= SHORTEST_STRETCH
    ]


def _known_rows(stretch: Stretch) -> int:
    return int(stretch.known.all(1).sum())


def _as_runs(t: Numeric, y: Numeric, u: PerPlayer) -> tuple[list[Stretch], tuple[int, ...]]:
    if not (isinstance(t, list | tuple) and t and np.size(t[0]) > 1):
        run, inputs = _as_run("", t, y, u)
        return [run], inputs
    for name, value in {"y": y, "u": u}.items():
        if not isinstance(value, list | tuple) or len(value) != len(t):
            raise ValueError(f"t lists {len(t)} runs, so {name} must be a list with one entry per run too.")
    checked = [_as_run(f" in run {k + 1}", *run) for k, run in enumerate(zip(t, y, u, strict=True))]
    channels = [(run.y.shape[1], inputs) for run, inputs in checked]
    for k, own in enumerate(channels):
        if own != channels[0]:
            raise ValueError(f"Run {k + 1} has (outputs, inputs) = {own}, but run 1 has {channels[0]}.")
    return [run for run, _ in checked], channels[0][1]


def _as_run(where: str, t: Numeric, y: Numeric, u: PerPlayer) -> tuple[Stretch, tuple[int, ...]]:
    times = _as_table(f"t{where}", t, None)
    if times.shape[1] != 1 or len(times) < 2 or np.isnan(times).any():
        raise ValueError(f"t{where} must be a vector of at least two sample times, all of them numbers.")
    times = times[:, 0]
    if (stalls := np.diff(times) <= 0).any():
        raise ValueError(
            f"Time does not advance after t = {times[stalls.argmax()]:.10g}{where}. Sort the rows, drop repeated ones, "
            "or pass separate runs."
        )
    outputs = _as_table(f"y{where}", y, len(times))
    players = [_as_table(f"u[{i}]{where}", own, len(times), held=True) for i, own in enumerate(per_player("u", u))]
    inputs = np.hstack(players)
    if (blank := np.isnan(inputs).any(1)).any():
        raise ValueError(
            f"An input is NaN at t = {times[blank.argmax()]:.10g}{where}. Fill in the value that was applied, or "
            "delete that row from every array."
        )
    return Stretch(t=times, u=inputs, y=outputs, known=~np.isnan(outputs)), tuple(own.shape[1] for own in players)


def _as_table(name: str, value: Numeric, rows: int | None, held: bool = False) -> Float[np.ndarray, "rows columns"]:
    """A row per sample. A held input's last row is never used, so it may be left out."""
    try:
        array = np.ma.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers only, but its entries have type {array.dtype}.")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but needs a row per sample and a column per signal.")
    table = np.ma.filled(array.astype(float), np.nan).reshape(len(array), -1)
    if held and len(table) + 1 == rows:
        table = np.vstack([table, table[-1:]])
    if rows is not None and len(table) != rows:
        hint = " Transpose it." if table.shape[1] == rows else ""
        raise ValueError(f"{name} has shape {array.shape}, but needs a row per sample: {rows}.{hint}")
    if np.isinf(table).any():
        raise ValueError(f"{name} is infinite in row {np.isinf(table).any(1).argmax()}, counting from 0.")
    return table


def _is_even(t: Float[np.ndarray, " rows"]) -> bool:
    line = np.linspace(0, t[-1] - t[0], len(t))
    return bool(np.ptp(t - t[0] - line) < _ROUNDED_CLOCK * line[1])


def _sample_time(runs: list[Stretch]) -> float:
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


def _on_grid(run: Stretch, dt: float) -> tuple[list[Stretch], bool]:
    """The stretches between a run's long gaps, and whether they had to be interpolated."""
    steps = np.ones(len(run.t) - 1) if _is_even(run.t) else np.diff(run.t) / dt
    short = steps < _LONGEST_GAP + 0.5
    uneven = np.mean(((steps - np.rint(steps)) * short) ** 2) > _JITTER**2
    edges = [0, *(np.flatnonzero(~short) + 1), len(run.t)]
    stretches = [
        _interpolated(run.rows(start, stop), dt) if uneven else _spread(run.rows(start, stop), steps[start : stop - 1])
        for start, stop in itertools.pairwise(edges)
    ]
    return [_bridged(stretch) for stretch in stretches], bool(uneven)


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


def _bridged(stretch: Stretch) -> Stretch:
    """Join the measurements by lines, as a first guess of those that are not known."""
    y, rows = stretch.y.copy(), np.arange(len(stretch.y))
    for output, known in zip(y.T, stretch.known.T, strict=True):
        if known.any():
            output[~known] = np.interp(rows[~known], rows[known], output[known])
    return stretch._replace(y=y)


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
