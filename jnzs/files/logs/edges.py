"""Find the rows at either end of a log that pass for samples: settings, totals, and a number that was cut short."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jnzs.files.logs import cells
from jnzs.files.logs.header import is_text, is_value
from jnzs.files.logs.samples import counted

EDGE_ROWS = 40  # That are looked at, at either end.
_MOST_LABELLED = 15  # More rows than this in a run are samples, whose first column changes or ends early.
_FORMAT_ROWS = 10  # So many numbers with equally many decimals show that the logger writes a fixed format.
_FORMAT_VALUES = 3  # A held input shows no format, so this many must differ, unless the last is part of one.
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|mean|average|avg|mittelwert|moyenne|median|min(?:imum)?|max(?:imum)?|count"
    r"|std|st\.? ?dev|sd|standard deviation|variance|rms|summary|statistics)[.:]?",
    re.IGNORECASE,
)


def labelled_note(rows: np.ndarray) -> str:
    return f"Left out {counted(rows)} at the start or the end, labelled unlike the samples, as totals or settings are."


def heads_summary(row: list[str]) -> bool:
    return all(_SUMMARY.fullmatch(cell) for cell in row if cell) and any(row)


def labelled(rows: Sequence[list[str]], typical: list[str], needed: Sequence[int], at_end: bool) -> int:
    """How many rows, from the outermost on, have a label such as "Gain" or "Total" where a sample has none."""

    def is_label(column: int, cell: str, usual: str) -> bool:
        if _SUMMARY.fullmatch(cell):
            return not _SUMMARY.fullmatch(usual) if column == 0 else not is_text(usual)
        return column == 0 and is_value(usual) and (is_text(cell) or (at_end and not cell))

    def has_label(row: list[str]) -> bool:
        pairs = enumerate(itertools.zip_longest(row, typical, fillvalue=""))
        return any(is_label(k, cell, usual) for k, (cell, usual) in pairs if k not in needed)

    count = len(list(itertools.takewhile(has_label, rows)))
    return count if count <= _MOST_LABELLED else 0


def is_cut_short(rows: Sequence[list[str]], needed: Sequence[int]) -> bool:
    """Whether the last row ends in a needed number that lacks some of the decimals that the rows before it all have."""
    column = len(rows[-1]) - 1
    *before, last = (row[column] for row in rows if column < len(row))
    if column not in needed or len(before) < _FORMAT_ROWS:
        return False
    if len(set(before)) < _FORMAT_VALUES and not before[-1].startswith(last):
        return False
    decimals = {_decimals(cell) for cell in before}
    return len(decimals) == 1 and cells.is_number(last) and _decimals(last) < min(decimals)


def _decimals(number: str) -> int:
    """The characters after the decimal mark, with those of an exponent."""
    return len(number.replace(",", ".").partition(".")[2])
