"""Read a JSON, TOML, NumPy or MATLAB file as a dictionary of lists, numbers and arrays."""

import json
import re
import struct
import tomllib
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jnzs.files.text import FilePath, legible, open_text, require_size, shown

MAX_BYTES = 256 * 2**20

Record = dict[str, Any]


def read_record(path: FilePath, limit: int = MAX_BYTES) -> Record:
    """The format is that of the content, for binary files, and of the extension for text. Nothing is unpickled."""
    path = Path(path)
    require_size(path.stat().st_size, limit)
    suffix, start = path.suffix.lower(), b""
    if path.is_file():  # Looking into a pipe would use up its content.
        with path.open("rb") as file:
            start = file.read(6)
    if start.startswith(b"PK\x03\x04") or (suffix == ".npz" and start):
        return _read_npz(path, limit)
    if start == b"MATLAB" or (suffix == ".mat" and start):
        return _read_mat(path, limit)
    with open_text(path, limit) as stream:
        text = stream.read(limit + 1)
    require_size(len(text), limit)
    if text.isascii():
        return _parse(text, suffix)
    text = text.replace("\u00a0", " ").replace("−", "-")
    try:
        return _parse(legible(text), suffix)
    except ValueError:
        # In East Asian code pages, the second byte of a character may look like a backslash.
        return _parse(legible(re.sub(r"(?<=[^\0-\x7f])\\", "?", text)), suffix)


def _parse(text: str, suffix: str) -> Record:
    if not text.strip():
        raise ValueError("The file is empty.")
    if "```" in text:
        text = re.sub(r"\A(\s*)```\w*|```\s*\Z", r"\1", text)
    kind = "JSON" if suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith(("{", "/"))) else "TOML"
    try:
        record = _parse_json(text) if kind == "JSON" else tomllib.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"This is not valid JSON. Line {error.lineno}, column {error.colno}, at {shown(text[error.pos :], 20)}: "
            f"{error.msg}."
        ) from None
    except tomllib.TOMLDecodeError as error:
        expected = "valid TOML" if suffix == ".toml" else "a JSON, TOML, .npz or .mat file. As TOML"
        raise ValueError(f"This is not {expected}: {error}.") from None
    except RecursionError:
        raise ValueError("The brackets are nested too deeply.") from None
    if not isinstance(record, dict):
        raise ValueError('The file must hold one object with keys, such as {"A": ..., "B": ..., "Q": ..., "R": ...}.')
    return record


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError:
        # Blank out comments and trailing commas, but not inside strings, and keep every position for messages.
        for extra in r"//.*|/\*[\s\S]*?(?:\*/|\Z)", r",(?=\s*[\]}])":
            text = re.sub(rf'("(?:[^"\\\n]|\\.)*+"?)|{extra}', lambda m: m[1] or re.sub(".", " ", m[0]), text)
        return json.loads(text, object_pairs_hook=_unique)


def _unique(pairs: list[tuple[str, Any]]) -> Record:
    record: Record = {}
    for key, value in pairs:
        if key in record and record[key] != value:
            raise ValueError(f"The key {shown(key)} appears twice, with different values.")
        record[key] = value
    return record


class Parts(list[Any]):
    """A list that is known to hold one entry per player, and so cannot be the rows of a matrix."""


class Unreadable(str):
    """Stands for a variable that cannot be read, and says why. That matters only if the variable is needed."""


def _read_npz(path: Path, limit: int) -> Record:
    record: Record = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not members:
                raise zipfile.BadZipFile("it holds no arrays")
            require_size(sum(member.file_size for member in members), limit, "Unpacked, the file")
            for member in members:
                with archive.open(member) as file:
                    record[member.filename.removesuffix(".npy")] = _read_npy(file)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"This is not a complete .npz file: {error}.") from None
    return record


def _read_npy(file: Any) -> Any:
    try:
        array = np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, MemoryError) as error:
        if "allow_pickle" not in str(error):
            return Unreadable("is damaged")
        return Unreadable("is a pickled object, which is never loaded. Save each matrix by itself: B1, B2, R12, ...")
    return array.item() if array.ndim == 0 else array


def _read_mat(path: Path, limit: int) -> Record:
    import scipy.io  # Here, to keep it out of `import jnzs`.

    content = path.read_bytes()
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise ValueError("This kind of .mat file cannot be read. Save it again with save('game.mat', '-v7').")
    require_size(_unpacked_size(content, limit), limit, "Unpacked, the file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About variables that we may not need; they come back as text.
            variables = scipy.io.loadmat(path, appendmat=False)
    except Exception as error:  # SciPy's reader raises a dozen kinds.
        raise ValueError(f"This is not a complete MATLAB file: {error}.") from None
    return {name: _from_matlab(value, limit) for name, value in variables.items() if not name.startswith("__")}


def _unpacked_size(content: bytes, limit: int) -> int:
    """The size of the compressed variables of a version 5 to 7 file, counted until it passes the limit."""
    order, at, size = ">" if content[126:128] == b"MI" else "<", 128, 0
    while content.startswith(b"MATLAB") and at + 8 <= len(content) and size <= limit:
        kind, length = struct.unpack_from(f"{order}II", content, at)
        if kind == 15:
            try:
                size += len(zlib.decompressobj().decompress(content[at + 8 : at + 8 + length], limit + 1 - size))
            except zlib.error:
                break
        at += 8 + length
    return size


def _from_matlab(value: Any, limit: int) -> Any:
    """Cell arrays become lists, structs dictionaries, and [] None."""
    if hasattr(value, "toarray"):
        return value.toarray() if 8 * value.shape[0] * value.shape[1] <= limit else Unreadable("is too large")
    if type(value) is not np.ndarray:
        return Unreadable("is a MATLAB object. Save its matrices instead")
    if value.size == 0:
        return None
    if value.dtype.names:
        if value.size > 1:
            return Unreadable("is an array of structs. Use a cell array for each matrix instead")
        return {name: _from_matlab(value[name].item(), limit) for name in value.dtype.names}
    if value.dtype == object:
        if value.ndim == 1 or (value.ndim == 2 and 1 in value.shape):
            return Parts(_from_matlab(cell, limit) for cell in value.ravel())
        return Parts(_from_matlab(part, limit) for part in value)
    if value.dtype.kind == "U":
        return " ".join(value.ravel())
    return value.item() if value.size == 1 else value
