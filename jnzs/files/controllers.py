"""Save controllers, and load them again."""

import io
import json
from pathlib import Path

import numpy as np

from jnzs.files.output import atomic
from jnzs.files.records import Record, read_record
from jnzs.files.text import FilePath, naming, shown
from jnzs.output_feedback.controller import Controller
from jnzs.problem.arrays import as_array, as_sample_time, is_traced

FORMAT = "jnzs controller"
VERSION = 1
SUFFIXES = ".json", ".npz", ".mat"
EQUATIONS = "x[k+1] = A x[k] + B (y[k] - settled_output); u[k] = settled_input + C x[k]"

# The axes of each array: states, inputs and outputs.
_AXES = {
    "A": "nn",
    "B": "np",
    "C": "mn",
    "settled_output": "p",
    "settled_input": "m",
    "input_matrix": "nm",
    "output_matrix": "pn",
    "start_matrix": "np",
}


def save_controller(path: FilePath, controller: Controller) -> None:
    """Write a controller to a .json, .npz or .mat file, to the last digit.

    The entries have the names of the controller's attributes, so other programs can read them. The file appears only
    once it is complete.
    """
    if isinstance(path, Controller):
        raise TypeError("save_controller takes the path first, and then the controller.")
    record = controller_record(controller)
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: A controller's file name must end in .json, .npz or .mat.")
    content = io.BytesIO()
    if suffix == ".json":
        lines = (f"  {json.dumps(key)}: {json.dumps(np.asarray(value).tolist())}" for key, value in record.items())
        content.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    elif suffix == ".npz":
        np.savez(content, **record)
    else:
        import scipy.io  # Here, to keep it out of `import jnzs`.

        scipy.io.savemat(content, record, oned_as="column")
    with atomic(path) as file:
        file.write(content.getvalue())


def load_controller(path: FilePath) -> Controller:
    """What `save_controller` wrote."""
    with naming(path):
        record = read_record(path)
        if str(record.get("format")) != FORMAT:
            raise ValueError("This is not a controller that jnzs saved.")
        if str(version := record.get("version")) != str(VERSION):
            raise ValueError(
                f"The file has format version {shown(str(version))}, but this jnzs reads version {VERSION}. "
                "Upgrade jnzs."
            )
        try:
            return _controller(record)
        except KeyError as error:
            raise ValueError(f"The saved controller lacks its entry {error}.") from None
        except (TypeError, OverflowError) as error:
            raise ValueError(f"The saved controller is damaged: {error}") from None


def controller_record(controller: Controller) -> Record:
    """The controller as a dictionary of numbers, text and NumPy arrays."""
    if not isinstance(controller, Controller):
        raise TypeError(f"Only what jnzs.controller returns can be saved here, not {type(controller).__name__}.")
    if is_traced(controller) or controller.A.ndim != 2:
        raise TypeError("One controller can be saved, outside jit, vmap and grad. Return it first.")
    return {
        "format": FORMAT,
        "version": VERSION,
        "equations": EQUATIONS,
        "dt": controller.dt,
        "inputs": list(controller.inputs),
        "affine": controller.affine,
        "dtype": controller.A.dtype.name,
        **{name: np.asarray(getattr(controller, name)) for name in _AXES},
        "D": np.asarray(controller.D),
    }


def _controller(record: Record) -> Controller:
    inputs = np.ravel(record["inputs"])
    dt = as_sample_time(record["dt"])
    dtype = str(record["dtype"])
    if inputs.dtype.kind not in "iu" or not inputs.size or inputs.min() < 1:
        raise ValueError("inputs must count each player's inputs.")
    if dt is None or dtype not in ("float32", "float64"):
        raise ValueError("dt must be positive, and dtype float32 or float64.")
    sizes = {"n": len(np.atleast_2d(record["A"])), "m": int(inputs.sum()), "p": np.size(record["settled_output"])}
    arrays = {}
    for name, axes in _AXES.items():
        array = np.asarray(record[name], dtype)
        shape = tuple(sizes[axis] for axis in axes)
        # MATLAB makes columns of vectors, and numbers of 1×1 matrices.
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(f"{name} has shape {array.shape}, but needs shape {shape}.")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds an entry that is not a finite number.")
        arrays[name] = as_array(name, array.reshape(shape))
    if np.asarray(record.get("D", 0), float).any():
        raise ValueError("D is not zero, but these controllers have no feedthrough.")
    return Controller(**arrays, dt=dt, inputs=tuple(inputs.tolist()), affine=bool(record["affine"]))
