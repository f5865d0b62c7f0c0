"""Open text as people save it."""

import codecs
import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

FilePath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it begins with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a zip archive, such as a workbook or an .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1\x15": "a Parquet file",
}


@contextlib.contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def require_size(size: int, limit: int, what: str = "The file") -> None:
    if size > limit:
        raise ValueError(f"{what} holds more than {limit // 2**20:,} MiB, which is the limit.")


def open_text(path: FilePath, limit: int, encoding: str | None = None) -> io.TextIOWrapper:
    """A stream with plain line ends. It never seeks, so the file may be a pipe.

    Bytes that are not UTF-8 pass through undecoded: digits are the same in every code page, so only names need
    `legible`.
    """
    require_size(Path(path).stat().st_size, limit)
    raw = open(path, "rb")  # noqa: SIM115 (the stream that we return closes it)
    try:
        start = raw.peek(256)[:256]
        for magic, kind in _BINARY.items():
            if start.startswith(magic):
                raise ValueError(f"The file is not text: it is {kind}.")
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), encoding or _unmarked(start))
        return io.TextIOWrapper(raw, encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")
    except (ValueError, LookupError) as error:
        raw.close()
        raise ValueError(str(error)) from None


def _unmarked(start: bytes) -> str:
    for zeros, name in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2:
            return name
    return "utf-8"


def legible(text: str) -> str:
    """The text with its undecoded bytes read as Western European."""
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def shown(text: str, width: int = 40) -> str:
    """A user's text for a message: short, quoted and free of control characters."""
    return repr(legible(text[:width]) + "..." * (len(text) > width))
