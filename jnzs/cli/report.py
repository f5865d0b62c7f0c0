"""What the commands print and write."""

import contextlib
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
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

# The library's remedies, as they are typed at the command line.
_IN_OPTIONS: dict[str, Any] = {
    r'hold="(\w+)"': r"--hold \1",
    r"check hold\b": "check --hold",
    r"discrete=True": "--discrete",
    r"solver=jnzs\.Auto\(tol=\.\.\.\)": "--tol",
    r"with jnzs\.equilibria": "with --all",
    r"the option (decimal)": r"--\1",
    r"the options time, states and inputs": "--time, --states and --inputs",
    r"Use float64, or (\w)": lambda match: match[1].upper(),
}


def warn(message: Any, *_: Any, **__: Any) -> None:
    """Print a warning once, and keep it for the JSON report."""
    seen, text = warnings_so_far(), _reworded(str(message))
    if text not in seen:
        seen.append(text)
        click.echo(f"Warning: {text}", err=True)


def remember_samples(logs: Sequence[Path], times: Sequence[np.ndarray]) -> None:
    """Let messages give a sample's file and time, where the library knows only its index among all runs."""
    click.get_current_context().meta["jnzs.samples"] = list(zip(logs, map(np.copy, times), strict=True))


def _reworded(text: str) -> str:
    context = click.get_current_context(silent=True)

    def place(match: re.Match[str]) -> str:
        index = int(match[1])
        for path, times in context.meta.get("jnzs.samples", ()) if context else ():
            if index < len(times):
                return f"t = {times[index]:.10g} in {path}"
            index -= len(times)
        return match[0]

    for pattern, option in _IN_OPTIONS.items():
        text = re.sub(pattern, option, text)
    return re.sub(r"row (\d+) \(counting from 0, through all runs\)", place, text)


def warnings_so_far() -> list[str]:
    context = click.get_current_context(silent=True)
    return [] if context is None else context.meta.setdefault("jnzs.warnings", [])


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "The computation ran out of memory."
    if isinstance(error, ValueError | SolveError | OSError | click.ClickException):
        return _reworded(str(error))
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


@contextlib.contextmanager
def summary(shown: bool) -> Iterator[Callable[[str], None]]:
    """Takes lines and prints them last, so that a reader who stops early, like `head`, cannot keep a file unwritten."""
    lines: list[str] = []
    try:
        yield lines.append
    finally:
        if shown and lines:
            click.echo("\n".join(lines))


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
