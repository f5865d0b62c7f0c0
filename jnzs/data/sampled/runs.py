"""The arrays that a user gives as a log, checked."""

from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jnzs.data.sampled.backend import Table, Values
from jnzs.problem.arrays import Numeric, PerPlayer, is_traced, per_player

_LARGEST = 1e100  # Beyond this and its reciprocal, the sums of squares would overflow or vanish.


class Channels(NamedTuple):
    states: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Run(NamedTuple):
    """One uninterrupted recording, a row per sample."""

    t: Float[Values, " rows"]
    x: Float[Values, "rows n"]
    u: tuple[Float[Values, "rows m_i"], ...]
    y: tuple[Float[Values, "rows p_i"], ...]

    @property
    def channels(self) -> Channels:
        return Channels(self.x.shape[1], tuple(u.shape[1] for u in self.u), tuple(y.shape[1] for y in self.y))

    @property
    def complete(self) -> bool:
        """Whether every input has its last row, which a held input does not need."""
        return all(len(u) == len(self.t) for u in self.u)


def as_runs(
    t: Numeric, x: Numeric, u: PerPlayer, y: PerPlayer | None, name: str = "x", blanks: bool = False
) -> list[Run]:
    """Check one run, or a list of runs if `t` is a list of vectors.

    Messages call `x` by `name`. With `blanks`, it may hold NaN.
    """
    if not lists_runs(t):
        return [_as_run("", t, x, u, y, name, blanks)]

    def per_run(label: str, value: Numeric) -> Sequence[Numeric]:
        if not isinstance(value, list | tuple) or len(value) != len(times):
            raise ValueError(f"t lists {len(times)} runs, so {label} must be a list with one entry per run too.")
        return value

    times: Sequence[Numeric] = t
    places = [f" of run {k}" for k in range(len(times))] if len(times) > 1 else [""]
    states, inputs = per_run(name, x), per_run("u", u)
    outputs = [None] * len(times) if y is None else per_run("y", y)
    runs = [_as_run(where, times[k], states[k], inputs[k], outputs[k], name, blanks) for k, where in enumerate(places)]
    for k, run in enumerate(runs):
        if run.channels != runs[0].channels:
            raise ValueError(
                f"Run {k} has (states, inputs, outputs) = {tuple(run.channels)}, "
                f"but run 0 has {tuple(runs[0].channels)}."
            )
    return runs


def lists_runs(t: Numeric) -> TypeGuard[Sequence[Numeric]]:
    """Whether these are the times of several runs."""
    return isinstance(t, list | tuple) and len(t) > 0 and np.size(t[0]) > 1


def _as_run(where: str, t: Numeric, x: Numeric, u: PerPlayer, y: PerPlayer | None, x_name: str, blanks: bool) -> Run:
    t = _as_table(f"t{where}", t)
    rows = len(t)
    if t.shape[1] != 1 or rows < 2:
        raise ValueError(f"t{where} has shape {t.shape}, but must be a vector of at least two sample times.")
    if not is_traced(t):
        _require_increasing(t[:, 0], where)

    def table(name: str, value: Numeric, least: int = rows) -> Table:
        array = _as_table(name + where, value, blanks and name == x_name)
        if not least <= len(array) <= rows:
            hint = " Transpose it." if array.shape[1] == rows else ""
            hint = hint or ("" if name == x_name else f" {name[0]} lists one such array per player.")
            raise ValueError(f"{name}{where} has shape {array.shape}, but needs a row per sample: {rows}.{hint}")
        return array

    states = table(x_name, x)
    inputs = tuple(table(f"u[{i}]", entry, rows - 1) for i, entry in enumerate(per_player("u", u)))
    outputs = [] if y is None else per_player("y", y, len(inputs))
    return Run(t=t[:, 0], x=states, u=inputs, y=tuple(table(f"y[{i}]", entry) for i, entry in enumerate(outputs)))


def _as_table(name: str, value: Numeric, blanks: bool = False) -> Table:
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers only, but its entries have type {array.dtype}.")
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but needs a row per sample and a column per channel.")
    table = array.reshape(-1, 1) if array.ndim < 2 else array
    if isinstance(table, np.ndarray):
        _require_finite(name, np.where(np.isnan(table), 0, table) if blanks else table)
    return table


def _require_finite(name: str, table: Float[np.ndarray, "rows columns"]) -> None:
    peaks = np.maximum(table.max(0).astype(float), -table.min(0).astype(float))
    if not np.isfinite(peaks).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(
            f"{name} is {table[row, column]} in row {row}, column {column} (counting from 0). "
            "Delete that row from every array: a log may have missing samples."
        )
    if np.any((peaks > _LARGEST) | ((peaks > 0) & (peaks < 1 / _LARGEST))):
        raise ValueError(f"A column of {name} peaks outside 1e-100 to 1e100. Rescale it, or cut the log short.")


def _require_increasing(t: Float[Values, " rows"], where: str) -> None:
    if (stalls := t[1:] <= t[:-1]).any():
        row = int(stalls.argmax()) + 1
        raise ValueError(
            f"Time {'stands still' if t[row] == t[row - 1] else 'runs backwards'} at row {row}{where} (counting from "
            f"0): t goes from {t[row - 1]} to {t[row]}. Sort the rows, drop repeated ones, or pass separate runs."
        )
