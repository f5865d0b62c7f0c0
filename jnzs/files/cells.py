"""Read one cell of a log: a number in any locale's spelling, or a time."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

from jnzs.files.text import legible, shown

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PYTHON = {
    mark: str.maketrans({other: None, " ": None, "'": None, "’": None, mark: ".", "d": "e", "D": "e"})
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{4}([-/])\d\d\1\d\d[T ]\d\d:\d\d.*")


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", legible(cell)) if not re.search("[²³¹⁰-⁻]", cell) else cell
        cell = cell.replace("−", "-").replace("–", "-").replace("\ufeff", "")
    return cell.strip().strip("\0\x1a")


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def mark_of(cell: str) -> str | None:
    """The decimal mark that this cell proves, if any: "0,5" and "1.234,5" do, while "12" and "1,234" do not."""
    fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
    return fits[0] if len(fits) == 1 else None


def in_python(cell: str, declared: str | None, seen: set[str]) -> str:
    """The number as Python spells it. `declared` is the user's decimal mark, and `seen` those that the file proves."""
    if not declared and (match := _AMBIGUOUS.fullmatch(cell)):
        if seen != {match[1]}:
            raise ValueError(
                f"{shown(cell)} could be {cell.replace(',', '.')} or {cell.replace(match[1], '')}. "
                "Give the decimal mark with the option decimal."
            )
        declared = match[1]
    for mark in declared or ".,":
        if _SPELLINGS[mark].fullmatch(cell):
            return cell.translate(_PYTHON[mark])
    if not cell:
        raise ValueError("The cell is empty. Fill it, or delete the row: the samples need not be evenly spaced.")
    if is_number(cell):
        raise ValueError(f"{shown(cell)} is not a number with the decimal mark {declared!r}.")
    raise ValueError(f"{shown(cell)} is not a number. Correct it, or delete the row.")


def finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(f"{shown(text)} is too large.")
    return value


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or _DATE.fullmatch(cell))


def since(first: str) -> Callable[[str], float] | None:
    """For clock times and Unix times, the function that gives the time since `first`; otherwise None.

    The subtraction is exact. A float holds a Unix time to 2e-7 s only, which would show in the gains.
    """
    exact = _clock_seconds if is_clock(first) else Decimal
    origin = exact(first)
    return (lambda cell: float(exact(cell) - origin)) if is_clock(first) or abs(origin) >= 10**8 else None


def _clock_seconds(cell: str) -> Decimal:
    cell = cell.strip()
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + Decimal(clock[3].replace(",", "."))
    try:
        moment = datetime.datetime.fromisoformat(cell.replace("/", "-"))
    except ValueError:
        raise ValueError(f"{shown(cell)} is not a time such as 2025-01-31 14:05:00.25 or 14:05:00.25.") from None
    whole = moment.replace(microsecond=0, tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    fraction = re.search(r"[.,](\d+)", cell)  # datetime would drop what is finer than a microsecond.
    return int(whole) + Decimal(f"0.{fraction[1] if fraction else 0}")
