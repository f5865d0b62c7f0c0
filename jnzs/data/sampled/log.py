"""A sampled log, checked. Logs are worked on in NumPy, so that a new length needs no compilation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnzs.problem.arrays import is_traced, per_player


class Run(NamedTuple):
    """One uninterrupted recording, a row per sample."""

    t: Any
    x: Any
    u: tuple[Any, ...]
    y: tuple[Any, ...]


class Log(NamedTuple):
    """Runs end to end, with the players' channels side by side. Step k leads from row k to row k + 1."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    h: np.ndarray  # The length of each step; zero from one run to the next.

    def per_run(self, values: np.ndarray, summary: Callable[[np.ndarray], Any]) -> np.ndarray:
        """For each step, the summary of the values of its run's steps; zero between runs."""
        result = np.zeros(len(self.h))
        for first, last in stretches(self.h > 0):
            result[first:last] = summary(values[first:last])
        return result


def stretches(mask: np.ndarray) -> np.ndarray:
    """The (start, stop) of each unbroken stretch of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def as_runs(t: Any, x: Any, u: Any, y: Any) -> list[Run]:
    """Check the shapes of one run, or of a list of runs if `t` is a list of vectors."""
    if not (isinstance(t, list | tuple) and t and np.size(t[0]) > 1):
        return [_as_run("", t, x, u, y)]
    for name, value in {"x": x, "u": u, "y": t if y is None else y}.items():
        if not isinstance(value, list | tuple) or len(value) != len(t):
            raise ValueError(f"t lists {len(t)} runs, so {name} must be a list with one entry per run too.")
    runs = [_as_run(f" of run {k}", t[k], x[k], u[k], None if y is None else y[k]) for k in range(len(t))]
    for k, run in enumerate(runs):
        if channels(run) != channels(runs[0]):
            raise ValueError(
                f"Run {k} has (states, inputs, outputs) = {channels(run)}, but run 0 has {channels(runs[0])}."
            )
    return runs


def channels(run: Run) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    return run.x.shape[1], tuple(u.shape[1] for u in run.u), tuple(y.shape[1] for y in run.y)


def _as_run(where: str, t: Any, x: Any, u: Any, y: Any) -> Run:
    t = _as_table(f"t{where}", t)
    rows = len(t)
    if t.shape[1] != 1 or rows < 2:
        raise ValueError(f"t{where} has shape {t.shape}, but must be a vector of at least two sample times.")

    def table(name: str, value: Any, least: int = rows) -> Any:
        array = _as_table(name + where, value)
        if not least <= len(array) <= rows:
            hint = " Transpose it." if array.shape[1] == rows else ""
            hint = hint or ("" if name == "x" else f" {name[0]} lists one such array per player.")
            raise ValueError(f"{name}{where} has shape {array.shape}, but needs a row per sample: {rows}.{hint}")
        return array

    x = table("x", x)
    # A held input's last row is never used, so it may be left out.
    u = tuple(table(f"u[{i}]", entry, rows - 1) for i, entry in enumerate(per_player("u", u)))
    y = () if y is None else tuple(table(f"y[{i}]", entry) for i, entry in enumerate(per_player("y", y, len(u))))
    return Run(t[:, 0], x, u, y)


def _as_table(name: str, value: Any) -> Any:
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
    return array.reshape(-1, 1) if array.ndim < 2 else array


def as_log(runs: list[Run], held: bool) -> Log:
    """Check the values, and join the runs. `held` says whether an input may lack its last row."""
    parts = []
    for k, run in enumerate(jax.tree.map(np.asarray, runs)):
        where = f" of run {k}" if len(runs) > 1 else ""
        tables = {"t": run.t[:, None], "x": run.x}
        tables |= {f"{name}[{i}]": v for name, group in (("u", run.u), ("y", run.y)) for i, v in enumerate(group)}
        for name, table in tables.items():
            if not np.isfinite(table).all():
                row, column = np.argwhere(~np.isfinite(table))[0]
                raise ValueError(
                    f"{name}{where} is {table[row, column]} in row {row}, column {column} (counting from 0). "
                    "Delete that row from every array: a log may have missing samples."
                )
            if len(table) < len(run.t) and not held:
                raise ValueError(f"{name}{where} lacks its last row, which only a held input may.")
        u = np.hstack([v if len(v) == len(run.t) else np.vstack([v, v[-1:]]) for v in run.u], dtype=float)
        y = np.hstack([np.empty((len(u), 0)), *run.y])
        parts.append((np.asarray(run.x, float), u, y, np.append(_step_lengths(run.t, where), 0)))
    x, u, y, h = (np.concatenate(group) if len(runs) > 1 else group[0] for group in zip(*parts, strict=True))
    return Log(x, u, y, h[:-1])


def _step_lengths(t: np.ndarray, where: str) -> np.ndarray:
    if (stalls := t[1:] <= t[:-1]).any():
        row = int(stalls.argmax()) + 1
        raise ValueError(
            f"Time {'stands still' if t[row] == t[row - 1] else 'runs backwards'} at row {row}{where} (counting from "
            f"0): t goes from {t[row - 1]} to {t[row]}. Sort the rows, drop repeated ones, or pass separate runs."
        )
    h = np.diff(t).astype(float)
    # The rounding of a large clock reading, such as seconds since 1970, is not jitter in the sampling.
    slack = 4 * float(np.spacing(np.abs(t).max())) if t.dtype.kind == "f" else 0.0
    ticks = np.rint(h / np.quantile(h, 0.25, method="lower"))
    even = ticks * (h.sum() / ticks.sum())
    return even if ticks.min() > 0 and np.abs(h - even).max() <= slack else h
