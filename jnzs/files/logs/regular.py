"""Read regular rows of text with NumPy's parser, which is far faster than reading cell by cell."""

from collections.abc import Mapping, Set

import numpy as np

from jnzs.files.logs.clock import Clock
from jnzs.files.logs.header import Header
from jnzs.files.logs.stamps import joined

_POINT = "\1"  # Stands for a point that must not pass for the decimal mark.


def with_decimal_points(text: str, marks: Set[str]) -> str:
    """The text in which NumPy finds a fraction only after a mark that the file has proved."""
    if marks != {"."}:
        text = text.replace(".", _POINT)
    return text.replace(",", ".") if marks == {","} else text


def without_words(lines: list[str], separator: str, words: Mapping[str, str]) -> list[str]:
    """The lines with each of these cells, such as the empty one or TRUE, replaced by its number."""
    if not words:
        return lines
    line_end = f"{separator}\n{separator}"  # Puts every cell between two separators.
    text = separator + line_end.join(lines) + separator
    for word, number in words.items():
        for _ in range(2):  # Neighbours share a separator, so one pass finds every other one.
            text = text.replace(separator + word + separator, separator + number + separator)
    return text[1:-1].split(line_end)


def parse(lines: list[str], header: Header, width: int, clock: Clock | None) -> np.ndarray | None:
    """The needed columns, or None unless every line has `width` cells and numbers where they are needed."""
    needed = header.roles.needed
    time_cells = []  # They stay text where NumPy would refuse or round them.
    if clock and (clock.stamps or clock.origin):
        time_cells = needed[:1] if header.date is None else [header.date, needed[0]]
    # A field for every column, where `usecols` would let a row with a cell too many shift its numbers unseen.
    kinds = dict.fromkeys(range(width), "U3") | dict.fromkeys(needed, "f8") | dict.fromkeys(time_cells, "O")
    try:
        table = np.loadtxt(
            lines,
            np.dtype([(str(k), kind) for k, kind in kinds.items()]),
            comments=None,
            delimiter=None if header.separator == " " else header.separator,
            ndmin=1,
            quotechar='"',
        )
        columns = [table[str(k)] for k in needed]
        if clock and time_cells:
            columns[0] = _times(clock, *(table[str(k)].tolist() for k in time_cells))
    except ValueError:
        return None
    beyond_names = (table[str(k)] for k in range(len(header.names), width))
    is_regular = all(np.isin(column, ["", "nan"]).all() for column in beyond_names)
    return np.stack(columns, 1) if is_regular else None


def _times(clock: Clock, *columns: list[str]) -> np.ndarray:
    """The provisional times of a block, from its cells of time, or of date and time."""
    if not clock.stamps:
        return np.fromiter(map(clock.since_origin, columns[0]), float)
    restored = [[cell.replace(_POINT, ".") for cell in column] for column in columns]
    return np.fromiter(map(clock.stamps.read, map(joined, *restored) if len(columns) > 1 else restored[0]), float)
