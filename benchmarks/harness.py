"""What every benchmark shares: a clock and a row of results."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """One measurement. Rows with the same `case` and `unit` are compared with the first of them."""

    case: str
    method: str
    value: float
    unit: str  # "s", "s/game", "MB", "%", …
    note: str = ""  # The accuracy reached, failures, and so on.


class Timing(NamedTuple):
    seconds: float
    first: float  # The first call, which includes compilation.
    result: Any


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """The median time of `repeats` calls, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return Timing(statistics.median(times[1:] or times), times[0], result)
