"""Show how far a long read has come."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_BAR_DELAY = 1.0  # Seconds. A short read shows nothing.
_LINE_DELAY = 3.0

Advance = Callable[[int], None]  # Takes the amount that is done.


@contextlib.contextmanager
def showing(task: str, total: int, unit: str, shown: bool | None) -> Iterator[Advance]:
    """By default a bar in a terminal. Elsewhere a bar would fill a job's record, so one line takes its place."""
    hidden = None if shown is None else not shown
    delay = 0 if shown else _BAR_DELAY
    with tqdm(
        desc=task, total=total or None, unit=unit, unit_scale=True, leave=False, delay=delay, disable=hidden
    ) as bar:
        line_due = time.monotonic() + _LINE_DELAY if shown is None and bar.disable else None

        def advance(done: int) -> None:
            nonlocal line_due
            bar.update(done - bar.n)
            if line_due is not None and time.monotonic() > line_due:
                print(f"{task}: {done / total:.0%} so far ..." if total else f"{task} ...", file=sys.stderr, flush=True)
                line_due = None

        yield advance
