"""Read the variables of a MATLAB file: versions 4 to 7 with SciPy, and version 7.3, which is HDF5, with h5py."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jnzs.files.extras import require_extra
from jnzs.files.text import FilePath, require_size

if TYPE_CHECKING:
    import h5py

_HEADER_BYTES = 128
_HDF5_VERSION = b"\0\2IM"  # How the header of a version 7.3 file ends, whatever its text says.
_COMPRESSED = 15  # The format's tag miCOMPRESSED.
_PIECE_BYTES = 2**12  # Deflate expands a thousandfold at most, so a piece unpacks to a few MiB.
_MAX_DEPTH = 20  # Cells of an HDF5 file are references, which may form a cycle.
_NODE_BYTES = 2**12  # Charged for each variable and cell, so that the size limit also bounds their number.
_PLAIN_CLASSES = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}
_OBJECT = "is a MATLAB object. Save its matrices instead"


class Parts(list[Any]):
    """A list that is known to hold one entry per player, and so cannot be the rows of a matrix."""


class Unreadable(str):
    """Stands for a variable that cannot be read, and says why. That matters only if the variable is needed."""


class Structs(Unreadable):
    """An array of structs. It is no matrix of a game, but Simulink keeps the signals of a log in one."""

    members: list[dict[str, Any]]


def read_mat(path: FilePath, limit: int) -> dict[str, Any]:
    """The variables by name: a cell array as `Parts`, a struct as a dictionary, a 1×1 matrix as a number, [] as None.

    `limit` bounds the bytes of the unpacked content.
    """
    with open(path, "rb") as file:
        start = file.read(_HEADER_BYTES)
    if start.startswith(b"# Created by Octave"):
        raise ValueError("This is Octave's own text format. Save it again with save('-v7', 'name.mat').")
    is_hdf5 = start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start.endswith(_HDF5_VERSION)
    read = _read_hdf5 if is_hdf5 else _read_classic
    return {name: _as_python(value, limit) for name, value in read(Path(path), limit).items()}


def _as_python(value: Any, limit: int) -> Any:
    """A variable in the form of `scipy.io.loadmat`, as lists, dictionaries, numbers and arrays."""
    if isinstance(value, dict):
        return {name: _as_python(field, limit) for name, field in value.items()}
    if hasattr(value, "toarray"):
        return value.toarray() if 8 * value.shape[0] * value.shape[1] <= limit else Unreadable("is too large")
    if type(value) is not np.ndarray:
        return value if isinstance(value, Unreadable) else Unreadable(_OBJECT)
    if value.size == 0:
        return None
    if value.dtype.names:
        members = [{name: _as_python(entry[name], limit) for name in value.dtype.names} for entry in value.ravel()]
        if len(members) == 1:
            return members[0]
        structs = Structs("is an array of structs. Use a cell array for each matrix instead")
        structs.members = members
        return structs
    if value.dtype == object:
        is_vector = value.ndim == 1 or (value.ndim == 2 and 1 in value.shape)
        return Parts(_as_python(part, limit) for part in (value.ravel() if is_vector else value))
    if value.dtype.kind == "U":
        return " ".join(value.ravel())
    return value.item() if value.size == 1 else value


def _read_classic(path: Path, limit: int) -> dict[str, Any]:
    import scipy.io

    require_size(_unpacked_size(path.read_bytes(), limit), limit, "Unpacked, the file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About variables that we may not need; they come back as text.
            variables = scipy.io.loadmat(path, appendmat=False)
    except Exception as error:  # SciPy's reader raises a dozen kinds.
        raise ValueError(f"This is not a complete MATLAB file: {error}.") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _unpacked_size(content: bytes, limit: int) -> int:
    """The size of the compressed variables of a version 5 to 7 file, counted until it passes the limit."""
    order = ">" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"MI" else "<"
    tag = struct.Struct(f"{order}II")
    start = _HEADER_BYTES
    size = 0
    while content.startswith(b"MATLAB") and start + tag.size <= len(content):
        kind, length = tag.unpack_from(content, start)
        stop = min(start + tag.size + length, len(content))
        unpacker = zlib.decompressobj()
        for at in range(start + tag.size, stop, _PIECE_BYTES) if kind == _COMPRESSED else ():
            try:
                size += len(unpacker.decompress(content[at : min(at + _PIECE_BYTES, stop)]))
            except zlib.error:  # SciPy reports the damage.
                return size
            if size > limit:
                return size
        start = stop
    return size


def _read_hdf5(path: Path, limit: int) -> dict[str, Any]:
    h5py = require_extra("h5py", "a MATLAB 7.3 or HDF5 file")
    try:
        with h5py.File(path, "r") as file:
            # MATLAB puts its header before the HDF5 data, and stores matrices by column. Other writers do neither.
            return _Hdf5(file, limit, by_column=file.userblock_size > 0).fields(file, depth=0)
    except (OSError, KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"This is not a complete MATLAB 7.3 file: {error}.") from None


class _Hdf5:
    """Gives the nodes of a file the form that `scipy.io.loadmat` gives the variables of older versions."""

    def __init__(self, file: "h5py.File", limit: int, by_column: bool) -> None:
        self.file = file
        self.limit = limit
        self.by_column = by_column
        self.size = 0

    def fields(self, group: "h5py.Group", depth: int) -> dict[str, Any]:
        import h5py

        # Names with # hold the content of cells and objects. Other kinds of link may lead out of the file.
        names = [name for name in group if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: self.value(group[name], depth + 1) for name in names}

    def value(self, node: "h5py.Group | h5py.Dataset", depth: int) -> Any:
        import h5py

        kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        self._charge(_NODE_BYTES)
        if depth > _MAX_DEPTH:
            return Unreadable("is nested too deeply")
        if kind not in _PLAIN_CLASSES and not kind.startswith(("int", "uint")):
            return Unreadable(_OBJECT)
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if isinstance(node, h5py.Group):
            return self._sparse(node) if "MATLAB_sparse" in node.attrs else self._struct(node, depth)
        array = self._array(node)
        if h5py.check_ref_dtype(node.dtype):
            cells = np.empty(array.shape, object)
            for index, reference in np.ndenumerate(array):
                cells[index] = self.value(self.file[reference], depth + 1)
            return cells
        if kind == "char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array])
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array

    def _struct(self, group: "h5py.Group", depth: int) -> Any:
        """In an array of structs, each field is a cell array that lacks a class of its own."""
        fields = self.fields(group, depth)
        listed = [
            "MATLAB_class" not in group[name].attrs and getattr(field, "dtype", None) == np.dtype(object)
            for name, field in fields.items()
        ]
        if not (listed and all(listed)):
            return fields
        structs = np.empty(next(iter(fields.values())).shape, [(name, object) for name in fields])
        for name, field in fields.items():
            structs[name] = field
        return structs

    def _sparse(self, group: "h5py.Group") -> Any:
        import scipy.sparse

        parts = {name: np.ravel(part) for name, part in self.fields(group, depth=_MAX_DEPTH - 1).items()}
        shape = int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
        matrix = scipy.sparse.csc_array((parts.get("data", []), parts.get("ir", []), parts["jc"]), shape)
        matrix.check_format()  # An index out of range would make `toarray` write outside its result.
        return matrix

    def _array(self, dataset: "h5py.Dataset") -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} is stored in another file, which is never opened.")
        self._charge(dataset.nbytes)
        array = np.asarray(dataset[()])
        return array.T if self.by_column else array

    def _charge(self, size: int) -> None:
        self.size += size
        require_size(self.size, self.limit, "Unpacked, the file")
