"""Read a sampled log from a CSV file."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jnzs.files.header import Columns, Header, find_header, unit_of
from jnzs.files.table import Table, read_lines
from jnzs.files.text import FilePath, naming, open_text

MAX_BYTES = 4 * 2**30
MAX_NUMBERS = 200_000_000

_SECONDS = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hours"), 3600.0),
}


class Log(NamedTuple):
    """Samples, a row each, in the order that `Data.from_samples(*log)` takes them."""

    t: np.ndarray
    x: np.ndarray
    u: tuple[np.ndarray, ...]
    y: tuple[np.ndarray, ...] | None

    def __repr__(self) -> str:
        inputs = tuple(u.shape[1] for u in self.u)
        outputs = "" if self.y is None else f", outputs: {tuple(y.shape[1] for y in self.y)}"
        span = f"{len(self.t):,} samples from t = {self.t[0]:g} to {self.t[-1]:g}"
        return f"Log of {span} (states: {self.x.shape[1]}, inputs: {inputs}{outputs})"


def read_log(
    path: FilePath,
    *,
    time: str | None = None,
    states: Sequence[str] | None = None,
    inputs: Sequence[Sequence[str]] | None = None,
    outputs: Sequence[Sequence[str]] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a table with a header row and a row per sample. Other columns, and a title above the header, are skipped.

    Args:
        path: a text file whose cells are separated by commas, semicolons, tabs, bars or spaces.
        time: the name of the time column; by default t or time.
        states: the names of the state columns; by default x1, x2, ….
        inputs: per player, the names of its input columns; by default u1_1, u1_2, … (player, channel).
        outputs: per player, the names of its output columns; by default y1_1, … if there are any. `()` reads none.
        decimal: "." or ",", for a file whose numbers do not show which is the decimal mark.
        encoding: a code page such as "cp1251", for column names that are neither Unicode nor Western European.

    Raises:
        ValueError: with the row and column, for a gap in a needed cell, an ambiguous number or time that does not
            increase.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but it is {decimal!r}.")
    columns = Columns(
        None if time is None else _names("time", [time])[0],
        None if states is None else _names("states", states),
        None if inputs is None else _groups("inputs", inputs),
        None if outputs is None else _groups("outputs", outputs) if len(outputs) else (),
    )
    with naming(path), open_text(path, MAX_BYTES, encoding) as stream:
        lines = read_lines(stream).split("\n")
        header = find_header(lines, columns)
        table = Table(stream, header, decimal)
        values = _gather(table, "\n".join(lines[header.row :]), os.path.getsize(path))

    unit = (unit_of(header.names[header.time]) or unit_of(f"({table.time_unit})")).lower()
    if unit in _SECONDS and not table.clock:
        warnings.warn(f"{os.fspath(path)}: The time is in {unit}, and was converted to seconds.", stacklevel=2)
        values[:, 0] *= _SECONDS[unit]
    sizes = [1, len(header.states), *map(len, header.inputs + header.outputs)]
    t, x, *channels = np.split(values, np.cumsum(sizes[:-1]), 1)
    players = len(header.inputs)
    return Log(t[:, 0], x, tuple(channels[:players]), tuple(channels[players:]) or None)


def _names(role: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"{role} must hold the names of columns, but it holds {names!r}.")
    return names


def _groups(role: str, groups: Any) -> list[list[str]]:
    return [_names(role, group) for group in ([groups] if isinstance(groups, str) or not len(groups) else groups)]


def _gather(table: Table, text: str, size: int) -> np.ndarray:
    width, count, last_row, last_time = len(table.needed), 0, 0, -np.inf
    # One array that grows in place needs half the memory of a list of blocks that is joined at the end.
    gathered = np.empty((0, width))
    for block, (rows, values) in enumerate(table.blocks(text)):
        _require_increasing(table.header, np.r_[last_row, rows], np.r_[last_time, values[:, 0]])
        last_row, last_time, count = rows[-1], values[-1, 0], count + len(values)
        # The first blocks tell how many rows a byte holds, so a file far past the limit is refused at once.
        expected = count * size / table.stream.buffer.tell() if size and block == 16 else 0
        if max(count, expected / 1.5) * width > MAX_NUMBERS:
            raise ValueError(f"The needed columns hold more than {MAX_NUMBERS:,} numbers, which is the limit.")
        if count > len(gathered):
            gathered.resize((count + count // 4, width), refcheck=False)
        gathered[count - len(values) : count] = values
    if not count:
        raise ValueError(f"There are no samples below the header in row {table.header.row}.")
    gathered.resize((count, width), refcheck=False)
    return gathered


def _require_increasing(header: Header, rows: np.ndarray, times: np.ndarray) -> None:
    for k in np.flatnonzero(times[1:] <= times[:-1])[:1]:
        before, after = times[k : k + 2].tolist()
        raise ValueError(
            f"{header.place(rows[k + 1], header.time)}: "
            + (
                f"Time stands still at {after}, as in row {rows[k]}. Delete one row, or log the time with more digits."
                if after == before
                else f"Time runs backwards, to {after} from {before} in row {rows[k]}. "
                "Sort the rows by time, and give each run its own file."
            )
        )
