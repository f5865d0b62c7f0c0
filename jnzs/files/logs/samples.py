"""The needed columns of a log, whatever its format."""

from typing import NamedTuple

import numpy as np

from jnzs.files.logs.columns import Roles

MAX_BYTES = 4 * 2**30
MAX_NUMBERS = 200_000_000


class Samples(NamedTuple):
    rows: np.ndarray  # Each sample's row in the file, from 1.
    t: np.ndarray  # In seconds.
    signals: np.ndarray  # A column for each of `roles.signals`. A value that is not finite is missing.
    names: list[str]  # Of all columns of the file.
    roles: Roles

    def take(self, kept: np.ndarray | slice) -> "Samples":
        if isinstance(kept, np.ndarray) and kept.all():
            return self
        return self._replace(rows=self.rows[kept], t=self.t[kept], signals=self.signals[kept])


def even_times(signals: np.ndarray, sample_time: float) -> np.ndarray:
    """A time for each row from the first to the last that holds anything, and NaN for the empty rows around them."""
    filled = ~np.isnan(signals).all(1)
    steps = np.arange(len(signals)) - filled.argmax()
    inside = (steps >= 0) & np.logical_or.accumulate(filled[::-1])[::-1]
    return np.where(inside, float(sample_time) * steps, np.nan)


def require_room(numbers: float) -> None:
    if numbers > MAX_NUMBERS:
        raise ValueError(f"The needed columns hold more than {MAX_NUMBERS:,} numbers, which is the limit.")


def counted(rows: np.ndarray | list[int]) -> str:
    """Some rows, for a message."""
    return f"1 row (row {rows[0]})" if len(rows) == 1 else f"{len(rows):,} rows (the first is row {min(rows)})"
