"""Find a log's header row, its separator and the columns that are needed."""

import csv
import difflib
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jnzs.files.text import legible, shown

MAX_TITLE_ROWS = 1000
MAX_COLUMNS = 20_000
SEPARATORS = ",;\t| "  # A space stands for any run of white space.

_UNIT = re.compile(r"\s?(?:[(\[](?![\d,]+[)\]])(.{0,40})[)\]]|/\s*([^\W\d]+))$")
_STANDARD = re.compile(r"(x)_?(\d{1,6})|([uy])_?(\d{1,6})(?:_(\d{1,6}))?")
_TIME = re.compile(r"(?:t|time|timestamp)(?:_(s|sec|seconds|ms|us|μs|ns))?")


class Columns(NamedTuple):
    """The names of a log's columns, by role. None asks for the default names."""

    time: str | None = None
    states: Sequence[str] | None = None
    inputs: Sequence[Sequence[str]] | None = None
    outputs: Sequence[Sequence[str]] | None = None


class Header(NamedTuple):
    row: int
    separator: str
    names: list[str]
    time: int
    states: list[int]
    inputs: list[list[int]]
    outputs: list[list[int]]

    @property
    def needed(self) -> list[int]:
        return [self.time, *self.states, *itertools.chain(*self.inputs, *self.outputs)]

    def place(self, row: int, column: int) -> str:
        return f"Row {row}, column {column + 1} ({shown(self.names[column])})"


def state_names(states: int) -> list[str]:
    return [f"x{k + 1}" for k in range(states)]


def channel_names(letter: str, sizes: Sequence[int]) -> list[list[str]]:
    return [[f"{letter}{i + 1}_{k + 1}" for k in range(size)] for i, size in enumerate(sizes)]


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def find_header(lines: Sequence[str], columns: Columns) -> Header:
    """The first row that names every needed column. Failing that, an error about the row that came closest."""
    closest: tuple[int, str] | None = None
    worded = [(row, line) for row, line in enumerate(lines[: MAX_TITLE_ROWS + 1], 1) if re.search(r"[^\W\deE]", line)]
    # Spaces come last, because a title can list the columns in a sentence.
    for separators in SEPARATORS[:-1], " ":
        for (row, line), separator in itertools.product(worded, separators):
            line = legible(line).lstrip("#%\ufeff")
            if separator == " ":
                line = re.sub(r"(?<=\S)\s(?=[(\[])", "", line)
            names = [name.strip() for name in split(line, separator)]
            if len(names) > MAX_COLUMNS:
                raise ValueError(f"Row {row} has {len(names):,} columns, but the limit is {MAX_COLUMNS:,}.")
            if len(names) < 2:
                continue
            search = _Search(names, columns)
            if not search.faults:
                return Header(row, separator, names, *search.found)
            if search.hits and (closest is None or search.hits > closest[0]):
                listed = ", ".join(shown(name) for name in names[:20]) + ", ..." * (len(names) > 20)
                closest = search.hits, f"Row {row}: {search.faults[0]} The columns are {listed}."
    if not any(line.strip() for line in lines):
        raise ValueError("The file is empty.")
    raise ValueError(
        (closest[1] if closest else f"No row names the columns. The file begins {shown(''.join(lines[:1]), 80)}.")
        + " The default names are t, x1, x2, ... and u1_1, u1_2, ... (player, channel);"
        " give others with the options time, states and inputs."
    )


def unit_of(name: str) -> str:
    """The unit in a name such as "t (ms)" or "time_ms"."""
    name = unicodedata.normalize("NFKC", name)
    match = _UNIT.search(name) or re.search(r"[_ ](ms|us|μs|ns)$", name, re.IGNORECASE)
    return (match[match.lastindex or 0] if match else "").strip()


def _plain(name: str) -> str:
    """The name without letter case and punctuation: "U1 1" and "u1[1]" are "u1_1"."""
    return re.sub(r"[\s_.,\-()\[\]]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_'")


class _Search:
    """Looks for the needed columns among one row's names, and notes what is amiss."""

    def __init__(self, names: list[str], columns: Columns) -> None:
        self.names, self.hits = names, 0
        self.faults: list[str] = []
        self.plain = [_plain(name) for name in names]
        self.bare = [_plain(_UNIT.sub("", name)) for name in names]
        self.numbered: dict[tuple[str, int, int], list[int]] = {}
        for column, name in enumerate(self.bare):
            if match := _STANDARD.fullmatch(name):
                key = ("x", 1, int(match[2])) if match[1] else (match[3], int(match[4]), int(match[5] or 1))
                self.numbered.setdefault(key, []).append(column)

        time = self._time() if columns.time is None else self._named(columns.time)
        states = self._role("x", None if columns.states is None else [columns.states])[0]
        inputs = self._role("u", columns.inputs)
        faults = len(self.faults)
        outputs = self._role("y", columns.outputs)
        if columns.outputs is None and (len(self.faults) > faults or len(outputs) != len(inputs)):
            outputs, self.faults = [], self.faults[:faults]  # Outputs are optional; a stray y1 is an extra column.
        self.found = time, states, inputs, outputs
        used = sorted([time, *states, *itertools.chain(*inputs)])
        self.faults += [
            f"Column {a + 1} ({shown(names[a])}) is given two roles."
            for a, b in itertools.pairwise(used)
            if a == b >= 0
        ]

    def _one(self, matches: list[int], name: str) -> int:
        self.hits += bool(matches)
        if len(matches) > 1:
            self.faults.append(f"Columns {matches[0] + 1} and {matches[1] + 1} could both be {shown(name)}.")
        if not matches:
            near = [] if self.faults or name == "t" else difflib.get_close_matches(name, self.names, 1, 0.85)
            self.faults.append(
                f"There is no column {shown(name)}{f', though there is {shown(near[0])}' if near else ''}."
            )
        return matches[0] if matches else -1

    def _named(self, name: str) -> int:
        for names, wanted in (self.names, name.strip()), (self.plain, _plain(name)), (self.bare, _plain(name)):
            if wanted in names:
                return self._one([k for k, other in enumerate(names) if other == wanted], name)
        return self._one([], name)

    def _time(self) -> int:
        matches = [k for k, name in enumerate(self.bare) if _TIME.fullmatch(name)]
        # "T" beside "t" is a temperature, and "Time" beside "T" may be either the clock or the time itself.
        exact = [k for k in matches if _UNIT.sub("", self.names[k]) == "t"]
        short = [k for k in matches if self.bare[k] == "t"]
        if not exact and all(name == name.upper() for name in self.names):
            exact = short
        return self._one(exact or matches, "t")

    def _role(self, letter: str, names: Sequence[Sequence[str]] | None) -> list[list[int]]:
        if names is not None:
            return [[self._named(name) for name in group] for group in names]
        keys = [key[1:] for key in self.numbered if key[0] == letter]
        if zero := [self.numbered[letter, *key][0] for key in keys if 0 in key]:
            self.faults.append(f"Column {zero[0] + 1} is {shown(self.names[zero[0]])}, but numbering starts at 1.")
        # Counting the names, rather than taking the largest number, finds the first one that is missing.
        players = range(1, max(len({i for i, _ in keys}), 1) + 1)
        return [
            [
                self._one(self.numbered.get((letter, i, k), []), f"x{k}" if letter == "x" else f"{letter}{i}_{k}")
                for k in range(1, max(sum(j == i for j, _ in keys), 1) + 1)
            ]
            for i in players
        ]
