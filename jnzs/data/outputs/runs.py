"""The arrays that a user gives as a log of outputs, checked."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jnzs.data.outputs.stretch import Stretch
from jnzs.problem.arrays import Numeric, PerPlayer, per_player


def as_runs(t: Numeric, y: Numeric, u: PerPlayer) -> tuple[list[Stretch], tuple[int, ...]]:
    if not (isinstance(t, list | tuple) and t and np.size(t[0]) > 1):
        run, inputs = _as_run("", t, y, u)
        return [run], inputs
    checked = [
        _as_run(f" in run {k + 1}", *run)
        for k, run in enumerate(zip(t, _per_run("y", y, t), _per_run("u", u, t), strict=True))
    ]
    channels = [(run.y.shape[1], inputs) for run, inputs in checked]
    for k, own in enumerate(channels):
        if own != channels[0]:
            raise ValueError(f"Run {k + 1} has (outputs, inputs) = {own}, but run 1 has {channels[0]}.")
    return [run for run, _ in checked], channels[0][1]


def _per_run(name: str, value: Numeric, t: Sequence) -> Sequence:
    if not isinstance(value, list | tuple) or len(value) != len(t):
        raise ValueError(f"t lists {len(t)} runs, so {name} must be a list with one entry per run too.")
    return value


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
        array: np.ndarray = np.ma.asarray(value)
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
