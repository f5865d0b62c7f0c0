"""To and from the state-space systems of python-control and SciPy. Neither library is imported until it is used."""

import itertools
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jnzs.problem.arrays import as_matrix, as_sample_time, per_player
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import raise_on_status

Split = Sequence[int] | Sequence[Sequence[int | str]]


def from_statespace(system: Any, inputs: Split, outputs: Split | None = None) -> Model:
    """B[i] = B[:, inputs[i]] and C[i] = C[outputs[i]]: the `Model` of a system whose signals the players share out.

    Args:
        system: a `StateSpace` of python-control or `scipy.signal`, in continuous or discrete time.
        inputs: how many inputs each player has, in order, such as `[2, 1]`; or a list for each player of its
            inputs' indices or names, such as `[[0, 2], ["valve"]]`. Inputs in no list stay at zero.
        outputs: what each player measures, in the same way; needed for observers only. Players may share an output.

    A `Model` has no feedthrough, so D must be zero from the players' inputs to their outputs.
    """
    A, B, C, D = _matrices(system)
    columns = _split("inputs", inputs, B.shape[1], getattr(system, "input_labels", None))
    used = list(itertools.chain(*columns))
    if len(set(used)) < len(used):
        raise ValueError(f"inputs gives input {max(used, key=used.count)} more than once. An input has one owner.")
    dt = as_sample_time(system.dt)
    if outputs is None:
        if D[:, used].any():
            warnings.warn(
                "The system's D is not zero, and the Model has no outputs. The gains do not depend on D, unless "
                "the costs weigh y = C x + D u: that takes the terms R and cross as well as Q.",
                stacklevel=2,
            )
        return Model(A, [B[:, own] for own in columns], dt=dt)
    rows = _split("outputs", outputs, C.shape[0], getattr(system, "output_labels", None))
    for row, column in itertools.product(itertools.chain(*rows), used):
        if D[row, column]:
            raise ValueError(
                f"D[{row}, {column}] is {D[row, column]:g}, but a Model has no feedthrough. Leave that output out, or "
                "subtract D u from the measurements and set D to zero."
            )
    return Model(A, [B[:, own] for own in columns], [C[own] for own in rows], dt)


def closed_loop(system: Any, solution: Solution | Sequence[Any], inputs: Split | None = None) -> Any:
    """The system (A − B K, B, C − D K, D) under u = −K x + v, whose input is v.

    Args:
        system: a `StateSpace` of python-control or SciPy, which gives one of the same kind with the same signal
            names. A `Model` gives a `Model`.
        solution: a successful `Solution`, or one gain per player.
        inputs: as given to `from_statespace`. Not needed where the players take all the inputs in order.
    """
    A: Any
    B: Any
    if isinstance(system, Model):
        if system.batch_shape:
            raise ValueError(f"closed_loop takes one plant, but the model has batch shape {system.batch_shape}.")
        A, B = system.A, jnp.concatenate(system.B, 1)
        inputs = system.inputs if inputs is None else inputs
    else:
        A, B, C, D = _matrices(system)
    dt = as_sample_time(system.dt)
    if isinstance(solution, Solution):
        if solution.dt != dt:
            raise ValueError(f"The solution has dt={solution.dt}, but the system has dt={dt}.")
        solution = raise_on_status(solution.K, solution.result.code, "The solve failed. ")
    elif hasattr(solution, "K"):
        raise TypeError("A finite-horizon solution's gains vary in time, so its closed loop is no state-space system.")
    gains = [as_matrix(f"K[{i}]", gain, "row") for i, gain in enumerate(per_player("K", solution))]
    sizes = [gain.shape[-2] for gain in gains]
    columns = _split("inputs", sizes if inputs is None else inputs, B.shape[1], getattr(system, "input_labels", None))
    for i, (gain, own) in enumerate(zip(per_player("K", gains, len(columns)), columns, strict=True)):
        if gain.shape != (len(own), len(A)):
            raise ValueError(f"K[{i}] has shape {gain.shape}, but needs shape {(len(own), len(A))}.")
    used, K = list(itertools.chain(*columns)), jnp.concatenate(gains)
    if isinstance(system, Model):
        return Model(A - B[:, used] @ K, system.B, system.C, dt)
    matrices = A - B[:, used] @ np.asarray(K), B, C - D[:, used] @ np.asarray(K), D
    if hasattr(system, "input_labels"):
        import control

        names = {"inputs": system.input_labels, "outputs": system.output_labels, "states": system.state_labels}
        return control.ss(*matrices, system.dt, **names)
    import scipy.signal

    return scipy.signal.StateSpace(*matrices, **({} if dt is None else {"dt": system.dt}))


def _matrices(system: Any) -> list[np.ndarray]:
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"The system must be a StateSpace of python-control or SciPy, not {type(system).__name__}. "
            "Convert it with control.ss(system) or system.to_ss(), and write the costs in that system's states."
        )
    return [np.asarray(getattr(system, name)) for name in "ABCD"]


def _split(role: str, split: Split, total: int, labels: list[str] | None) -> list[list[int]]:
    """Each player's indices."""
    entries = split.tolist() if isinstance(split, np.ndarray) else split
    entries = per_player(role, entries)
    if all(isinstance(entry, numbers.Integral) for entry in entries):
        if min(entries) < 1 or sum(entries) != total:
            raise ValueError(
                f"{role}={entries} must count each player's {role}, and the system has {total} in all. "
                f"To pick them by index or name, give a list for each player, such as {role}=[[0], [1, 2]]."
            )
        return [part.tolist() for part in np.split(np.arange(total), np.cumsum(entries[:-1], dtype=int))]

    def index(signal: Any) -> int:
        if labels and isinstance(signal, str) and signal in labels:
            return labels.index(signal)
        if isinstance(signal, numbers.Integral) and not isinstance(signal, bool) and -total <= int(signal) < total:
            return int(signal) % total
        names = f", named {labels}" if labels else ""
        raise ValueError(f"{role} holds {signal!r}, but the system's {role} are 0 to {total - 1}{names}.")

    groups: list[Any] = [[entry] if isinstance(entry, str) else entry for entry in entries]
    if not all(hasattr(group, "__len__") and len(group) for group in groups):
        raise ValueError(f"{role} must hold a count for every player, or a list that is not empty for every player.")
    return [[index(signal) for signal in group] for group in groups]
