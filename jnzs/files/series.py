"""Write signals over time, such as a simulated path or an excitation, as a table or as arrays."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.files import archive
from jnzs.files.output import atomic, write_csv

PATH = "jnzs path"
EXCITATION = "jnzs excitation"
VERSION = 1
TEXT_SUFFIXES = ".csv", ".txt", ".dat", ".log", ".out", ""
SUFFIXES = *archive.SUFFIXES, *TEXT_SUFFIXES


class Signal(NamedTuple):
    """A variable of a .json, .npz or .mat file, which is some columns of a table."""

    variable: str
    columns: Sequence[str]
    values: Float[np.ndarray, "time columns"]


class Series(NamedTuple):
    kind: str  # PATH or EXCITATION.
    time: str  # The name of the time column.
    t: Float[np.ndarray, " time"]
    signals: Sequence[Signal]

    @property
    def header(self) -> list[str]:
        return [self.time, *itertools.chain(*(signal.columns for signal in self.signals))]


def write_series(path: Path, series: Series) -> None:
    if path.suffix.lower() in archive.SUFFIXES:
        arrays = {signal.variable: signal.values for signal in series.signals}
        archive.write_variables(path, {"format": series.kind, "version": VERSION, "t": series.t, **arrays})
    else:
        with atomic(path) as file:
            write_table(file, series)


def write_table(file: BinaryIO, series: Series) -> None:
    write_csv(file, series.header, _rows(series))


def _rows(series: Series) -> Iterator[list[float]]:
    rows = map(np.ndarray.tolist, np.column_stack([series.t, *(signal.values for signal in series.signals)]))
    if series.kind == PATH:
        time, *values = next(rows)
        yield [_Marked(time), *values]
    yield from rows


class _Marked(float):
    """A number with the exponent e0, as in 0.0e0.

    A path has the columns of a measured log, and a line of remarks would trip other programs. This spelling of its
    first time, which they all read and none writes, is how a later run knows that it may replace the file.
    """

    def __repr__(self) -> str:
        return f"{np.format_float_positional(self, trim='0')}e0"

    __str__ = __repr__


def is_marked(cell: str) -> bool:
    return re.fullmatch(r"-?\d+\.\d+e0", cell) is not None
