"""Write files so that nothing is lost and nothing runs."""

import contextlib
import csv
import errno
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from jnzs.files.text import FilePath


@contextlib.contextmanager
def atomic(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    if os.path.exists(path) and not os.path.isfile(path):  # Renaming over a pipe or a device would destroy it.
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jnzs-{secrets.token_hex(6)}.tmp")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with open(draft, "xb") as file:
            if target.exists():
                with contextlib.suppress(OSError):  # Not every file system keeps permissions.
                    shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would replace an input or each other."""
    taken = [(Path(path), "an input") for path in inputs if path is not None]
    for path in (Path(path) for path in outputs if path is not None):
        for other, role in taken:
            if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{path} is also {role} of this command. Choose another name for the output.")
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise ValueError(f"{path} cannot be written: there is no folder {path.parent}.")
        taken.append((path, "another output"))


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers pass unchanged."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@＝＋－＠")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def write_csv(file: BinaryIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 with numbers to full precision."""
    text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
    try:
        # A spreadsheet may split on semicolons or tabs instead, which would start a new cell inside a bare name.
        bare = all(name.replace("_", "").isalnum() for name in header)
        quoting: Any = csv.QUOTE_MINIMAL if bare else csv.QUOTE_ALL
        csv.writer(text, quoting=quoting, lineterminator="\n").writerow(map(as_text, header))
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    finally:
        text.detach()
