"""Save solutions, and load them again."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.files.output import atomic
from jnzs.files.records import Record, read_record
from jnzs.files.text import FilePath, naming, require_size, shown
from jnzs.finite_horizon.solve import FiniteSolution
from jnzs.nash.equilibria import Equilibria
from jnzs.problem.arrays import as_array, as_sample_time, is_traced, named
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import Result, Status

FORMAT = "jnzs solution"
VERSION = 1
MAX_BYTES = 8 * 2**30
SUFFIXES = ".json", ".npz"

Saved = Solution | FiniteSolution | Equilibria


def save_solution(path: FilePath, solution: Saved) -> None:
    """Write a solution, a batch of them or a list of equilibria to a .json or .npz file, to the last digit.

    The file appears only once it is complete, so a failed write leaves an older file as it was.
    """
    if isinstance(path, Solution | FiniteSolution | list):
        raise TypeError("save_solution takes the path first, and then the solution.")
    write_record(path, as_record(solution))


def load_solution(path: FilePath) -> Saved:
    """What `save_solution` or `jnzs solve --out` wrote. Its status is the saved one; it is not certified again."""
    with naming(path):
        record = read_record(path, MAX_BYTES)
        if isinstance(record.get("record"), str):
            record = _with_arrays(json.loads(record["record"]), record)
        if not isinstance(record, dict) or str(record.get("format")) != FORMAT:
            raise ValueError("This is not a solution that jnzs saved.")
        if str(version := record.get("version")) != str(VERSION):
            raise ValueError(
                f"The file has format version {shown(str(version))}, but this jnzs reads version {VERSION}. "
                "Upgrade jnzs."
            )
        try:
            if record["kind"] == "equilibria":
                return Equilibria(map(_solution, record["equilibria"]), bool(record["complete"]))
            return _solution(record)
        except KeyError as error:
            raise ValueError(f"The saved solution lacks its entry {error}.") from None
        except (TypeError, IndexError, OverflowError) as error:
            raise ValueError(f"The saved solution is damaged: {error}") from None


def as_record(solution: Saved) -> Record:
    """The solution as dictionaries, lists and arrays."""
    if is_traced(list(solution) if isinstance(solution, list) else solution):
        raise TypeError("A solution cannot be saved under jit, vmap or grad. Return it first.")
    head = {"format": FORMAT, "version": VERSION}
    if not isinstance(solution, list):
        return head | _entries(solution)
    found, complete = [_entries(one) for one in solution], getattr(solution, "complete", False)
    # The first equilibrium is also on top, where every reader of a solution looks.
    first = found[0] if found else {"success": False, "K": None, "P": None, "residual": None}
    return head | first | {"kind": "equilibria", "complete": bool(complete), "equilibria": found}


def write_record(path: FilePath, record: Record) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: A solution's file name must end in .json or .npz.")
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(record))
    require_size(size * (4 if suffix == ".json" else 1), MAX_BYTES, f"As {suffix}, the solution")
    with atomic(path) as file:
        if suffix == ".json":
            file.write(as_json(record).encode() + b"\n")
        else:
            arrays: dict[str, Any] = {}
            outline = as_json(_without_arrays(record, "", arrays))
            np.savez(file, record=outline, **arrays)


def as_json(record: Record) -> str:
    """Strict JSON with a line per key. NaN is null, and infinity the text "Infinity"."""
    lines = (f"  {json.dumps(key)}: {json.dumps(_strict(value), allow_nan=False)}" for key, value in record.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def _strict(value: Any) -> Any:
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


def _without_arrays(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Move each array into `arrays`, under a name such as K_1 or costs_R_1_2, and leave a reference to it."""
    if isinstance(value, dict):
        return {key: _without_arrays(entry, f"{name}_{key}", arrays) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(entry, f"{name}_{i + 1}", arrays) for i, entry in enumerate(value)]
    if isinstance(value, jax.Array | np.ndarray):
        arrays[name[1:]] = np.asarray(value)
        return {"array": name[1:]}
    return value


def _with_arrays(value: Any, arrays: Record) -> Any:
    if isinstance(value, list):
        return [_with_arrays(entry, arrays) for entry in value]
    if not isinstance(value, dict):
        return value
    if set(value) != {"array"}:
        return {key: _with_arrays(entry, arrays) for key, entry in value.items()}
    if isinstance(array := arrays.get(str(value["array"]), ""), str):
        raise ValueError(f"The array {shown(str(value['array']))} is missing or damaged.")
    return array


def _fields(module: Any) -> Record:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def _entries(solution: Any) -> Record:
    if not isinstance(solution, Solution | FiniteSolution):
        raise TypeError(f"Only a solution or a list of equilibria can be saved, not {type(solution).__name__}.")
    record = {
        "kind": "stationary" if isinstance(solution, Solution) else "finite",
        "success": solution.success,
        "status": None if solution.residual.ndim else solution.result.status.name,
        "code": solution.result.code,
        "residual": solution.residual,
        "steps": solution.steps,
        "dt": solution.dt,
        "dtype": solution.residual.dtype.name,
        "K": solution.K,
        "P": solution.P,
        "costs": _fields(solution.costs),
    }
    if isinstance(solution, Solution):
        return record | {"history": solution.history}
    model = {"A": solution.model.A, "B": solution.model.B, "C": solution.model.C}
    return record | {"t": solution.t, "escape_time": solution.escape_time, "model": model, "samples": solution._samples}


def _solution(record: Record) -> Any:
    kind, dtype = record["kind"], record["dtype"]
    if kind not in ("stationary", "finite") or dtype not in ("float32", "float64"):
        raise ValueError(f"The kind {shown(str(kind))} with the dtype {shown(str(dtype))} is not known.")

    def arrays(name: str, value: Any, levels: int = 0) -> Any:
        """An array, or `levels` of tuples of them, where None stays None."""
        if levels:
            return value and tuple(None if part is None else arrays(name, part, levels - 1) for part in value)
        return as_array(name, np.asarray(value, dtype))

    def parts(table: Record, **levels: int) -> Record:
        return {key: None if table[key] is None else arrays(key, table[key], level) for key, level in levels.items()}

    costs = Costs(**parts(record["costs"], Q=1, R=2, cross=2, discount=0, input_cross=3))
    K, P, residual = arrays("K", record["K"], 1), arrays("P", record["P"], 1), arrays("residual", record["residual"])
    code, steps = (jnp.asarray(np.asarray(record[key], np.int32)) for key in ("code", "steps"))
    if not np.isin(code, list(Status)).all():
        raise ValueError("The file has a status that this jnzs does not know. Upgrade jnzs.")
    if not code.shape == steps.shape == residual.shape:
        raise ValueError("The shapes of code, steps and residual differ.")
    dt = as_sample_time(record["dt"])
    if kind == "stationary":
        _check(K, P, code.shape, costs)
        return Solution(K, P, Result(code), residual, steps, costs, dt, **parts(record, history=0))
    t, model = arrays("t", record["t"]), Model(**parts(record["model"], A=0, B=1, C=1), dt=dt)
    _check(K, P, t.shape, costs)
    escape_time = arrays("escape_time", record["escape_time"])
    return FiniteSolution(t, K, P, Result(code), residual, steps, escape_time, model, costs, record["samples"])


def _check(K: tuple[Array, ...], P: tuple[Array, ...], leading: tuple[int, ...], costs: Costs) -> None:
    if not len(K) == len(P) == costs.players:
        raise ValueError(f"K and P need one entry per player, which makes {costs.players}.")
    n = costs.states
    for (name, matrix), rows in zip((named("K", K) | named("P", P)).items(), costs.inputs + (n,) * len(P), strict=True):
        if matrix.shape != (*leading, rows, n):
            raise ValueError(f"{name} has shape {matrix.shape}, but needs shape {(*leading, rows, n)}.")
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} holds an entry that is not a finite number.")
