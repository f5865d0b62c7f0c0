"""Write nested dictionaries of arrays as JSON, .npz or .mat, and read them again to the last digit."""

import io
import json
import math
from pathlib import Path

import jax
import numpy as np

from jnzs.files.output import atomic
from jnzs.files.records import Record, read_record
from jnzs.files.text import FilePath, require_size, shown

SUFFIXES = ".json", ".npz", ".mat"
MAX_BYTES = 8 * 2**30
_LIMITS = {
    ".json": MAX_BYTES // 4,  # A number takes three times its bytes as text.
    ".npz": MAX_BYTES,
    ".mat": 2 * 2**30,  # What version 5 of the format allows a variable.
}


def write_archive(path: FilePath, record: Record) -> None:
    """A binary file holds the JSON text as `record`, and each array apart under a name such as K_1."""
    suffix = _suffix(path, record)
    if suffix == ".json":
        write_variables(path, record)
        return
    arrays: Record = {}
    outline = {key: _without_arrays(value, key, arrays, with_shape=suffix == ".mat") for key, value in record.items()}
    write_variables(path, {"record": as_json(outline), **arrays})


def write_variables(path: FilePath, variables: Record) -> None:
    """Each entry becomes a key of a JSON object, an array of an .npz file, or a variable of a .mat file."""
    suffix = _suffix(path, variables)
    with atomic(path) as file:
        if suffix == ".json":
            file.write(as_json(variables).encode() + b"\n")
        elif suffix == ".npz":
            np.savez(file, **variables)
        else:
            import scipy.io

            content = io.BytesIO()  # SciPy seeks, which a pipe cannot.
            scipy.io.savemat(content, variables, oned_as="column")
            file.write(content.getbuffer())


def read_archive(path: FilePath) -> Record:
    record = read_record(path, MAX_BYTES)
    if not isinstance(record.get("record"), str):
        return record
    outline = _with_arrays(json.loads(record["record"]), record)
    return outline if isinstance(outline, dict) else {}


def _suffix(path: FilePath, record: Record) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: The file's name must end in .json, .npz or .mat.")
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(record))
    require_size(size, _LIMITS[suffix], f"For a {suffix} file, the result")
    return suffix


def as_json(record: Record) -> str:
    """Strict JSON with a line per key. NaN is null, and infinity the text "Infinity"."""
    lines = (f"  {json.dumps(key)}: {json.dumps(_strict(value), allow_nan=False)}" for key, value in record.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def _strict(value: object) -> object:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        return array.tolist() if np.isfinite(array).all() else _strict(array.tolist())
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def _without_arrays(value: object, name: str, arrays: Record, with_shape: bool) -> object:
    """Move each array into `arrays`, under a name such as K_1 or costs_R_1_2, and leave a reference to it.

    MATLAB makes matrices of numbers and vectors, so for it the reference keeps the shape.
    """
    if isinstance(value, dict):
        return {key: _without_arrays(entry, f"{name}_{key}", arrays, with_shape) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(entry, f"{name}_{i + 1}", arrays, with_shape) for i, entry in enumerate(value)]
    if isinstance(value, jax.Array | np.ndarray):
        arrays[name] = np.asarray(value)
        return {"array": name, "shape": value.shape} if with_shape else {"array": name}
    return value


def _with_arrays(value: object, arrays: Record) -> object:
    if isinstance(value, list):
        return [_with_arrays(entry, arrays) for entry in value]
    if not isinstance(value, dict):
        return value
    if set(value) - {"shape"} != {"array"}:
        return {key: _with_arrays(entry, arrays) for key, entry in value.items()}
    if isinstance(array := arrays.get(str(value["array"]), ""), str):
        raise ValueError(f"The array {shown(str(value['array']))} is missing or damaged.")
    return np.reshape([] if array is None else array, value["shape"]) if "shape" in value else array
