"""What the commands print and write."""

import contextlib
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from jnzs.files.output import atomic
from jnzs.files.records import Record
from jnzs.files.solutions import as_json
from jnzs.problem.status import SolveError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH = 110
PICTURES = ".png", ".pdf", ".svg"
_MAX_ENTRIES = 2000


def warn(message: Any, *_: Any, **__: Any) -> None:
    """Print a warning once, and keep it for the JSON report."""
    seen = warnings_so_far()
    if str(message) not in seen:
        seen.append(str(message))
        click.echo(f"Warning: {message}", err=True)


def warnings_so_far() -> list[str]:
    context = click.get_current_context(silent=True)
    return [] if context is None else context.meta.setdefault("jnzs.warnings", [])


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "The computation ran out of memory."
    if isinstance(error, ValueError | SolveError | OSError | click.ClickException):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line} (jnzs --debug COMMAND shows the traceback)"


@contextlib.contextmanager
def reporting(as_object: bool, **blank: None) -> Iterator[Record]:
    """A record to fill in. With `as_object` it is printed as JSON, after a failure too, when `blank` joins it."""
    record: Record = {}
    try:
        yield record
    except Exception as error:
        status = getattr(error, "status", None)
        known = {"data": record["data"]} if "data" in record else {}
        record = {"success": False, "status": status and status.name, "message": describe(error), **blank, **known}
        raise
    finally:
        if as_object and record:
            click.echo(as_json(record | {"warnings": warnings_so_far()}))


def require_suffix(option: str, path: Path | None, suffixes: Sequence[str]) -> None:
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"The name after {option} must end in {' or '.join(suffixes)}, but it is {path}.")


@contextlib.contextmanager
def picture(path: Path, height: float = 4.5) -> Iterator["Figure"]:
    """A figure that is saved at `path`. It bypasses pyplot, so it needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, height), layout="constrained")
    yield figure
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def gain_table(K: Any, errors: Any, inputs: Sequence[str], states: Sequence[str]) -> str:
    """A row per input, with its standard errors below it, in as many bands of columns as the width needs."""
    K = np.asarray(K)
    if K.size > _MAX_ENTRIES:
        return f"  {K.shape[0]} x {K.shape[1]} gains; --out or --json gives them."
    rows = [["", *states]]
    for k, name in enumerate(inputs):
        rows.append([name, *(f"{gain + 0:.6g}" for gain in K[k])])
        if errors is not None:
            rows.append(["  +/-", *(f"{error:.2g}" for error in np.asarray(errors)[k])])
    left, width = max(len(row[0]) for row in rows), 2 + max(len(cell) for row in rows for cell in row[1:])
    bands = -(-len(states) // max(1, (WIDTH - 2 - left) // width))
    size = -(-len(states) // bands)
    return "\n".join(
        f"  {row[0]:{left}}" + "".join(cell.rjust(width) for cell in row[first : first + size])
        for first in range(1, len(states) + 1, size)
        for row in rows
    )
