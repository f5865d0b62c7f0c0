"""Read the rows below a log's header.

The text comes in blocks. NumPy's parser takes each block that holds plain numbers and nothing else. Any other
block is read again cell by cell, which forgives what is harmless and says where anything else is wrong.
"""

import collections
import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import TextIO

import numpy as np

from jnzs.files import cells
from jnzs.files.header import Header, split
from jnzs.files.text import shown

BLOCK = 2**18  # Characters. A block stays in the processor's cache, and one odd row slows only its own block.
MAX_LINE = 2**20

_COMMENT = re.compile(r" *(%|```|#(?!N/A|[A-Z/0]+[!?]|##+[,;\t]))")  # But not a spreadsheet's error values.

Row = tuple[int, list[str]]  # The row's number in the file, and its cells.


def read_lines(stream: TextIO, size: int = BLOCK) -> str:
    """About `size` characters, up to the end of a line."""
    text, rest = stream.read(size), stream.readline(MAX_LINE)
    if len(rest) == MAX_LINE:
        raise ValueError(f"A row is longer than {MAX_LINE:,} characters, which is the limit.")
    return text + rest


class Table:
    """Turns blocks of text into the needed columns, and remembers what the earlier blocks showed."""

    def __init__(self, stream: TextIO, header: Header, decimal: str | None) -> None:
        self.stream, self.header, self.decimal = stream, header, decimal
        self.needed = header.needed
        self.row = header.row  # The last row that was read.
        self.time_unit = ""  # From a row of units.
        self.marks: list[set[str]] = [set() for _ in self.needed]
        self.width = 0  # The usual number of cells in a row, once there has been a row.
        self.reach = 0  # How far to the right its numbers go.
        self.since: Callable[[str], float] | None = None
        self.clock = False  # Whether the times are dates or times of day.
        self.first = True

    def blocks(self, text: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The row numbers and the values of each block, beginning with `text`."""
        while text or (text := read_lines(self.stream)):
            text = text.removesuffix("\n")
            rows, values = (self.width and self._plain(text)) or self._careful(text)
            if len(rows):
                yield rows, values
            text = ""

    def _plain(self, text: str) -> tuple[np.ndarray, np.ndarray] | None:
        separator = self.header.separator
        marks = {self.decimal} if self.decimal else set().union(*self.marks)
        if len(marks) > 1 or (separator == "," and marks == {","}):
            return None
        if marks != {"."}:  # A point must not pass for the decimal mark.
            text = text.replace(".", "?")
        if marks == {","}:
            text = text.replace(",", ".")
        lines = text.split("\n")
        count = len(lines)
        rows = self.row + 1 + np.arange(count)
        if "" in lines:
            rows, lines = rows[[bool(line) for line in lines]], list(filter(None, lines))
        if not lines or lines[-1].count('"') % 2 or not lines[0].strip():
            return None
        if ("#" in text or "%" in text) and any(map(_COMMENT.match, lines)):
            return None
        # A field for every column, where `usecols` would let a row with a cell too many shift its numbers unseen.
        needed = set(self.needed)
        fields = np.dtype([(str(k), "f8" if k in needed else "U1") for k in range(self.width)])
        try:
            table = np.loadtxt(
                lines,
                fields,
                comments=None,
                delimiter=None if separator == " " else separator,
                converters={self.header.time: self.since} if self.since else None,
                ndmin=1,
                quotechar='"',
            )
        except ValueError:
            return None
        values = np.stack([table[str(k)] for k in self.needed], 1)
        unnamed = any((table[str(k)] != "").any() for k in range(len(self.header.names), self.width))
        if len(values) != len(rows) or unnamed or not np.isfinite(values).all():
            return None
        self.row += count
        return rows, values

    def _careful(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        rows = list(self._rows(text.split("\n")))
        if not self.width:
            rows = list(itertools.dropwhile(self._is_units, rows))
            if rows:
                self._learn_layout(rows)
        for number, row in rows:
            self._check_width(number, row)
        for marks, column in zip(self.marks, self.needed, strict=True):
            if not marks:
                marks.update(itertools.islice(filter(None, (cells.mark_of(row[column]) for _, row in rows)), 20))
        anywhere = set().union(*self.marks) or ({"."} if self.header.separator == "," else set())
        values = np.empty((len(rows), len(self.needed)))
        for at, (number, row) in enumerate(rows):
            for k, column in enumerate(self.needed):
                try:
                    if k == 0:
                        values[at, k] = self._time(row[column], self.marks[k] or anywhere)
                    else:
                        values[at, k] = cells.finite(
                            cells.in_python(row[column], self.decimal, self.marks[k] or anywhere)
                        )
                except ValueError as error:
                    raise ValueError(f"{self.header.place(number, column)}: {error}") from None
        return np.array([number for number, _ in rows], int), values

    def _rows(self, lines: list[str]) -> Iterator[Row]:
        """The rows that hold a sample. A quoted cell may run on past the block's last line."""
        separator, start = self.header.separator, self.row
        source = itertools.chain(lines, iter(lambda: self.stream.readline(MAX_LINE), ""))
        reader = csv.reader(map(self._uncommented, source), delimiter=separator, skipinitialspace=True)
        while reader.line_num < len(lines):
            number = self.row + 1
            try:
                row = next(reader)
            except csv.Error:
                raise ValueError(f"Row {number} has a quotation mark that is not closed, or a huge cell.") from None
            self.row = start + reader.line_num
            if self.row > number:
                self._check_quotes(number, row)
            row = [cells.tidy(cell) for cell in row]
            if any(row[k] for k in self.needed if k < len(row)) and row != self.header.names:
                yield number, row

    def _uncommented(self, line: str) -> str:
        if _COMMENT.match(line):
            return "\n"
        return (" ".join(line.split()) if self.header.separator == " " else line.removesuffix("\n")) + "\n"

    def _check_quotes(self, number: int, row: list[str]) -> None:
        """A note may have several lines, but a stray quotation mark must not swallow samples."""
        for column, cell in enumerate(row):
            for line in cell.split("\n")[1:]:
                if sum(map(cells.is_number, split(line, self.header.separator))) >= len(self.needed) - 1:
                    raise ValueError(f"Row {number}, column {column + 1}: A quotation mark is not closed.")

    def _is_units(self, numbered: Row) -> bool:
        number, row = numbered
        needed = [row[k] if k < len(row) else "" for k in self.needed]
        if number > self.header.row + 6 or re.search(r"\d", needed[0]):
            return False
        if any(cell != "1" and cells.is_number(cell) for cell in needed):
            return False
        self.time_unit = self.time_unit or needed[0].strip("[]() ")
        return True

    def _reach(self, row: list[str]) -> int:
        """The last column that holds a number or is needed."""
        return max([k for k, cell in enumerate(row) if cells.is_number(cell)] + self.needed)

    def _learn_layout(self, rows: list[Row]) -> None:
        widths = collections.Counter(len(row) for _, row in rows)
        named = len(self.header.names)
        self.width = named if named in widths else widths.most_common(1)[0][0]
        self.reach = max(map(self._reach, [row for _, row in rows if len(row) == self.width][:100]))

    def _check_width(self, number: int, row: list[str]) -> None:
        """A row may gain or lose notes and empty cells at its end, but its numbers must not shift."""
        named, last = len(self.header.names), max(self.needed)
        if len(row) == named:
            return
        if len(row) <= last:
            column = min(k for k in self.needed if k >= len(row))
            raise ValueError(
                f"{self.header.place(number, column)}: The row ends before this column. Complete it, or delete it."
            )
        reach = self._reach(row)
        if reach >= named or (len(row) != self.width and reach != self.reach) or self.header.separator == " ":
            hint = " A number with a comma needs quotes, or semicolons between cells." * (
                self.header.separator == "," and len(row) > named
            )
            raise ValueError(
                f"Row {number}, column {min(len(row), named) + 1}: The row has {len(row)} cells and the header has "
                f"{named}, so it is not clear which is which.{hint}"
            )

    def _time(self, cell: str, marks: set[str]) -> float:
        if self.first:
            self.clock = cells.is_clock(cell)
        if not self.clock and re.search(r"\d[:/]\d", cell):
            raise ValueError(f"Give the time in seconds, or as 2025-01-31 14:05:00.25, rather than as {shown(cell)}.")
        text = cell if self.clock else cells.in_python(cell, self.decimal, marks)
        if not self.clock:
            cells.finite(text)
        if self.first:
            self.since, self.first = cells.since(text), False
        return self.since(text) if self.since else float(text)
