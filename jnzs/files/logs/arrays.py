"""Gather the samples of a log whose columns have types: a data frame, a Parquet file, or the variables of a file."""

import functools
import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jnzs.files.logs import cells
from jnzs.files.logs.clock import Clock
from jnzs.files.logs.columns import Search, place, unnamed
from jnzs.files.logs.edges import EDGE_ROWS, labelled, labelled_note
from jnzs.files.logs.options import Options, option
from jnzs.files.logs.samples import Samples, even_times, require_room
from jnzs.files.matlab import Parts, Structs, Unreadable

_SAMPLE_TIMES = "ts", "dt", "sample_time", "sampletime"  # Names of a number that stands in for the time column.


class Series(NamedTuple):
    """One column. It is loaded only if it is needed."""

    name: str
    length: int
    is_stamped: bool
    load: Callable[[], np.ndarray]


class Frame(NamedTuple):
    columns: list[Series]
    sample_time: float | None = None
    remark: str = ""  # Why a column that the user expects may be absent.


def as_frame(table: Any) -> Frame:
    """The columns of a pandas, Polars or Arrow table, a dictionary of arrays, or an array."""
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        return Frame(list(_from_pandas(table)))
    if hasattr(table, "column_names"):
        return Frame([_series(name, table.column(k)) for k, name in enumerate(table.column_names)])
    if hasattr(table, "get_columns"):
        return Frame([_series(column.name, column) for column in table.get_columns()])
    if isinstance(table, Mapping):
        return _from_variables(table)
    if getattr(getattr(table, "dtype", None), "names", None):
        return _from_variables({name: table[name] for name in table.dtype.names})
    if getattr(table, "ndim", None) == 2:
        columns = list(_flattened("", np.asanyarray(table)))
        return Frame([column._replace(name=name) for column, name in zip(columns, unnamed(len(columns)), strict=True)])
    raise TypeError(
        "A log is a file's path, a data frame, a dictionary of arrays or an array with a row per sample, "
        f"not {type(table).__name__}."
    )


def _series(name: str, values: Any) -> Series:
    # Without a dtype, pandas gives times that have a zone as objects.
    dtype = "datetime64[ns]" if getattr(getattr(values, "dtype", None), "tz", None) else None
    is_stamped = np.asarray(values[:1], dtype).dtype.kind in "mM"
    return Series(
        name=name, length=len(values), is_stamped=is_stamped, load=functools.partial(np.asarray, values, dtype)
    )


def _from_pandas(frame: Any) -> Iterator[Series]:
    for k, label in enumerate(frame.columns):
        name, *levels = map(str, label if isinstance(label, tuple) else [label])
        is_counted = label == k  # The label 0 of an unnamed column must not be taken for a number from 1.
        name = unnamed(k + 1)[k] if is_counted else " ".join([name, *(f"({level})" for level in levels if level)])
        yield _series(name, frame.iloc[:, k].array)
    # The index comes last, so that the numbers of the columns are those of the frame.
    for level, name in enumerate(frame.index.names):
        if name is None or name not in frame.columns:
            yield _series("index" if name is None else str(name), frame.index.get_level_values(level).array)


def _from_variables(variables: Mapping[Any, Any]) -> Frame:
    columns: list[Series] = []
    for column in itertools.chain.from_iterable(_flattened(str(name), value) for name, value in variables.items()):
        # Simulink saves the same times with each signal.
        clocks = (other for other in columns if other.name.endswith(("time", "tout")))
        if not (
            column.name.endswith(("time", "tout")) and any(np.array_equal(column.load(), c.load()) for c in clocks)
        ):
            columns.append(column)
    steps = [_squeezed(value)[()] for name, value in variables.items() if str(name).lower() in _SAMPLE_TIMES]
    has_objects = any(isinstance(value, Unreadable) and "object" in value for value in variables.values())
    return Frame(
        columns=sorted(columns, key=lambda column: -column.length),  # Signals are numbered before small matrices.
        sample_time=next((float(step) for step in steps if isinstance(step, numbers.Real) and float(step) > 0), None),
        remark=" MATLAB objects such as timetable, timeseries and iddata cannot be read: save their arrays, or use "
        "writetimetable." * has_objects,
    )


def _flattened(name: str, value: Any) -> Iterator[Series]:
    """A matrix x gives the columns x:1, x:2, ..., a struct s gives s.field, and a cell array u gives u1, u2, ..."""
    if isinstance(value, Mapping) and "values" in value:  # A signal of Simulink's "structure with time".
        yield from _flattened(value.get("label") or name.replace(".signals", ""), value["values"])
    elif isinstance(value, Mapping):
        for field, content in value.items():
            yield from _flattened(f"{name}.{field}", content)
    elif isinstance(value, Structs | Parts) or _lists_arrays(value):
        for k, part in enumerate(value.members if isinstance(value, Structs) else value, 1):
            yield from _flattened(f"{name}{k}", part)
    elif (array := np.atleast_1d(_squeezed(value))).ndim <= 2 and array.size > 1:
        if array.ndim == 1:
            yield _series(f"{name}:1" if name.rpartition(".")[2] in ("x", "y") else name, array)
        else:  # A log has more samples than signals, whichever way it was saved.
            signals = array.T if array.shape[0] >= array.shape[1] else array
            yield from (_series(f"{name}:{k}", signal) for k, signal in enumerate(signals, 1))


def _squeezed(value: object) -> np.ndarray:
    """A variable without its axes of length one. Lists of unequal lengths hold no signal, and give an empty array."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf" and np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)  # As netCDF and genfromtxt mark what is missing.
    try:
        return np.squeeze(np.asarray(value))
    except ValueError:
        return np.empty(0)


def _lists_arrays(value: object) -> bool:
    return isinstance(value, list | tuple) and any(getattr(part, "ndim", 0) for part in value[:1])


def read_frame(frame: Frame, options: Options, notes: list[str]) -> Samples:
    names = [column.name for column in frame.columns]
    if not any(column.length for column in frame.columns):
        raise ValueError(f"There are no samples.{frame.remark}")
    search = Search(names, options.columns, [k for k, column in enumerate(frame.columns) if column.is_stamped])
    if search.faults and frame.sample_time and options.columns.time is None:
        search = Search(names, options.columns._replace(timed=False))
    if search.faults:
        raise ValueError(search.complaint() + frame.remark)
    roles = search.roles
    count = _common_length(frame, roles.needed, list(itertools.chain(*roles.inputs)))
    require_room(count * len(roles.needed))

    def number(cell: str, marks: set[str]) -> float:
        return float(cells.in_python(cell, options.decimal, marks))

    def numbers_in(k: int) -> np.ndarray:
        values = _loaded(frame, k)
        if values.dtype.kind in "mM":
            raise ValueError(f"Column {k + 1} ({names[k]!r}) holds times, so it cannot be a signal.")
        return (
            values.astype(float, copy=False)
            if values.dtype.kind in "biuf"
            else _parsed(values, number, k, names, options)
        )

    rows = np.arange(1, count + 1)
    signals = np.empty((count, len(roles.signals)))
    for signal, values in zip(signals.T, map(numbers_in, roles.signals), strict=True):
        signal[: len(values)] = values
        signal[len(values) :] = values[-1]
    if roles.time is None:
        if footer := _summary_rows(frame, roles.needed, count):
            notes.append(labelled_note(rows[-footer:]))
            signals[-footer:] = np.nan
        t = even_times(signals, options.sample_time or frame.sample_time or 1)
    else:
        clock = Clock(names[roles.time], [], options)
        t = _times(_loaded(frame, roles.time), roles.time, names, clock, notes)
        if roles.fraction is not None:
            t = clock.with_fractions(t, numbers_in(roles.fraction), names[roles.fraction], notes)
    return Samples(rows=rows, t=t, signals=signals, names=names, roles=roles._replace(fraction=None))


def _summary_rows(frame: Frame, needed: list[int], count: int) -> int:
    """How many rows at the end have a label such as "Total", in the first column or in a pandas index."""
    ends = {0, len(frame.columns) - 1} - set(needed)
    columns = [frame.columns[k].load()[-EDGE_ROWS:] for k in ends if frame.columns[k].length == count]
    labels = [[[str(cell)] for cell in column[::-1]] for column in columns if column.dtype.kind in "OU"]
    return max((labelled(rows, rows[len(rows) // 2], (), at_end=False) for rows in labels), default=0)


def _common_length(frame: Frame, needed: list[int], inputs: list[int]) -> int:
    """An input may lack its last sample, which acts on nothing."""
    longest = max((frame.columns[k] for k in needed), key=lambda column: column.length)
    for k in needed:
        column = frame.columns[k]
        if not 0 <= longest.length - column.length <= (k in inputs):
            raise ValueError(
                f"{column.name!r} has {column.length:,} samples, but {longest.name!r} has {longest.length:,}. "
                "Bring them to the same times."
            )
    return longest.length


def _loaded(frame: Frame, column: int) -> np.ndarray:
    values = frame.columns[column].load()
    if values.dtype.kind == "c":
        raise ValueError(f"Column {column + 1} ({frame.columns[column].name!r}) holds complex numbers.")
    return values


def _times(values: np.ndarray, column: int, names: list[str], clock: Clock, notes: list[str]) -> np.ndarray:
    if values.dtype.kind in "mM":
        return (values - values[np.isnat(values).argmin()]) / np.timedelta64(1, "s")
    is_numeric = values.dtype.kind in "iuf"
    return clock.seconds(
        clock.read_numbers(values) if is_numeric else _parsed(values, clock.read, column, names, clock.options), notes
    )


def _parsed(
    values: np.ndarray, read: Callable[[str, set[str]], float], column: int, names: list[str], options: Options
) -> np.ndarray:
    """A column of text or objects, read as the cells of a text file are."""
    mark = options.decimal or "."
    texts = [str(value).replace(".", mark) if isinstance(value, float) else cells.tidy(str(value)) for value in values]
    marks = set(filter(None, map(cells.mark_of, texts)))
    found = np.full(len(texts), np.inf)
    for row, text in enumerate(texts):
        try:
            found[row] = read(text, marks)
        except ValueError as error:
            is_unreadable = isinstance(error, cells.NoSample)
            if not (is_unreadable and options.missing == "skip"):
                remedy = f" Correct it, or set {option('missing', 'skip')}." * is_unreadable
                raise ValueError(f"{place(row + 1, column, names)}: {error}{remedy}") from None
    return found
