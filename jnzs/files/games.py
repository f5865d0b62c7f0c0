"""Load a game from a file."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jnzs.files.keys import LEVELS, MAX_PLAYERS, depth, sort_keys
from jnzs.files.records import Parts, Record, read_record
from jnzs.files.solutions import FORMAT
from jnzs.files.text import FilePath, naming, shown
from jnzs.laned.stacked import as_gains, check_problem
from jnzs.problem.arrays import as_array, as_sample_time, as_square, per_player
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.noise import Noise

VERSION = 1
MAX_STATES = 2000


class GameFile(eqx.Module):
    """What a game file holds. Whatever the file leaves out is None.

    Attributes:
        model: the plant; None in a file of costs alone.
        costs: the players' costs.
        dt: the sample time of a discrete-time game, with or without a model.
        K0: gains to start from.
        horizon: the length of a finite horizon, in units of time.
        terminal: the terminal weights at its end.
        weights: the weights of a cooperative solution.
        x0: the initial state, or its mean.
        noise: the noise, for simulation.
    """

    model: Model | None
    costs: Costs
    dt: float | None = eqx.field(static=True, default=None)
    K0: tuple[Array, ...] | None = None
    horizon: float | None = eqx.field(static=True, default=None)
    terminal: tuple[Array, ...] | None = None
    weights: Array | None = None
    x0: Array | None = None
    noise: Noise | None = None

    def __repr__(self) -> str:
        given = [field.name for field in dataclasses.fields(self) if getattr(self, field.name) is not None]
        return f"Game file (states: {self.costs.states}, inputs: {self.costs.inputs}) with {', '.join(given)}"


def load_game(path: FilePath) -> GameFile:
    """Read a game from a JSON, TOML, NumPy .npz or MATLAB .mat file, for `solve(game.model, game.costs)`.

    The keys are the arguments of `Model`, `Costs` and `Noise`, and the other attributes of `GameFile`. Only Q and R
    are required. Numbered keys such as B1, B2 and R12 may stand for the lists. An unknown key draws a warning.
    """
    return load_changed(path, {})


def load_changed(path: FilePath, changes: Record, outputs: Sequence[int] | None = None) -> GameFile:
    """As `load_game`, with some of the file's values replaced. None removes a value.

    `outputs` counts each player's outputs, where a log rather than the file says so.
    """
    replaced = sort_keys(changes)[0]
    with naming(path):
        record = read_record(path)
        if str(record.get("format")) == FORMAT:
            raise ValueError("This is a saved solution, not a game.")
        values, notes = sort_keys(record)
        values = {key: value for key, value in values.items() if key not in changes} | replaced
        for note in notes:
            warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=3)
        if str(version := values.pop("version", VERSION)) not in ("1", "1.0"):
            raise ValueError(f"The file has version {shown(str(version))}, but this jnzs reads version {VERSION}.")
        for key in ("Q", "R", *("AB" if {"A", "B"} & set(values) else "")):
            if key not in values:
                raise ValueError(
                    f"{key} is missing. A game needs Q and R, and both A and B unless a log gives the plant."
                )
        return _either_layout(values | {"outputs": outputs})


def _either_layout(values: Record) -> GameFile:
    """NumPy stacks the players along the first axes of an array, and MATLAB along the last. Take what fits."""
    stacked = [key for key, value in values.items() if isinstance(value, np.ndarray) and value.ndim > 2]
    if not stacked:
        return _build(values)
    games, errors = [], []
    for layout in values, values | {key: np.moveaxis(values[key], (0, 1), (-2, -1)) for key in stacked}:
        try:
            games.append(_build(layout))
        except ValueError as error:
            errors.append(error)
    if not games:
        raise errors[0]
    if len(games) == 2 and not eqx.tree_equal(*games):
        games = [game for game in games if _plausible(game.costs)]
        if len(games) != 1:
            raise ValueError(
                f"It is not clear whether the first or the last axis of {stacked[0]} counts the players. "
                f"Save each matrix by itself, as {stacked[0]}1, {stacked[0]}2, ..."
            )
    return games[0]


def _plausible(costs: Costs) -> bool:
    symmetric = all(np.allclose(weight, weight.T) for weight in jax.tree.leaves((costs.Q, costs.R)))
    return symmetric and all(np.all(np.diag(row[i]) > 0) for i, row in enumerate(costs.R))


def _build(values: Record) -> GameFile:
    values = dict(values)
    Q = values["Q"] = _weights(values["Q"])
    if len(Q) > MAX_PLAYERS or (depth(Q[0]) and len(Q[0]) > MAX_STATES):
        raise ValueError(f"The limits are {MAX_PLAYERS} players and {MAX_STATES:,} states, and Q is past them.")
    if len(Q) == 1:
        values |= {key: _alone(key, values[key]) for key in ("R", "cross") if key in values}
    elif isinstance(values["R"], np.ndarray) and values["R"].shape in ((1, len(Q)), (len(Q), 1)):
        values["R"] = values["R"].ravel()
    discount = _number("discount", values.get("discount"))
    costs = Costs(Q, values["R"], values.get("cross"), discount, values.get("input_cross"))
    n, players = costs.states, costs.players
    dt = as_sample_time(_number("dt", values.get("dt")))

    model = None
    if "A" in values:
        C = None if "C" not in values else _alone("C", values["C"]) if players == 1 else values["C"]
        model = Model(values["A"], _inputs(values["B"], costs), C, dt)
    for name, matrix in (costs._matrices() | (model._matrices() if model else {})).items():
        if matrix.ndim > 2:
            raise ValueError(f"{name} has shape {matrix.shape}, but must be one matrix. Count its brackets.")
    if model is not None:
        check_problem(model, costs)

    K0 = values.get("K0")
    if isinstance(K0, np.ndarray) and K0.shape == (sum(costs.inputs), n):
        K0 = np.split(K0, np.cumsum(costs.inputs[:-1], dtype=int))
    if K0 is not None:
        K0 = as_gains("K0", _alone("K0", K0) if players == 1 else K0, costs)  # type: ignore[arg-type]
    horizon = _number("horizon", values.get("horizon"))
    if horizon is not None and horizon <= 0:
        raise ValueError(f"horizon must be positive, but it is {horizon:g}.")
    terminal = None if "terminal" not in values else _squares("terminal", values["terminal"], [n] * players)
    weights = _vector("weights", values.get("weights"), players, "player")
    x0, mean = (_vector(key, values.get(key), n, "state") for key in ("x0", "mean"))
    if x0 is not None and mean is not None and not np.array_equal(x0, mean):
        raise ValueError("x0 and mean both give the initial state, and they differ. Keep one of them.")
    x0 = mean if x0 is None else x0
    outputs = values["outputs"] or ([C.shape[0] for C in model.C] if model and model.C else None)
    return GameFile(model, costs, dt, K0, horizon, terminal, weights, x0, _noise(values, x0, n, outputs))


def _weights(value: Any) -> list[Any]:
    """One square weight per player. A bare matrix is a single player's, and a vector holds a number for each."""
    if isinstance(value, np.ndarray) and value.ndim <= 2 and value.size == max(value.shape):
        return list(value.ravel())
    bare = type(value) is list and all(
        isinstance(row, list) and len(row) == len(value) and depth(row) == 1 for row in value
    )
    return [value] if bare else per_player("Q", value)


def _alone(key: str, value: Any) -> Any:
    """A single player's matrix, inside the lists that a file may leave out."""
    if type(value) is list and len(value) > 1 and depth(value) <= 2:
        for _ in range(LEVELS[key]):
            value = [value]
    elif key == "cross" and isinstance(value, list) and depth(value) == 3:
        value = [value]
    return value


def _inputs(B: Any, costs: Costs) -> Any:
    """One matrix per player, from a list of them or from [B1 B2 …], which the sizes of the R_ii divide."""
    n, m = costs.states, sum(costs.inputs)
    if isinstance(B, Parts):
        # MATLAB files have no vectors, so a single input column may have been saved as a row.
        return [b.T if isinstance(b, np.ndarray) and b.shape == (1, n) else b for b in B]
    try:
        whole = np.asarray(B, float) if depth(B) <= 2 else None
    except (TypeError, ValueError):
        whole = None
    if whole is not None and whole.ndim == 1 and whole.size == n * m and 1 in (n, m):
        whole = whole.reshape(n, m)
    if whole is None or whole.shape != (n, m):
        return list(B) if whole is not None and whole.shape == (costs.players, n) else B
    if whole.shape == (costs.players, n) and not np.array_equal(whole, whole.T):
        remedy = "Give each player's matrix by itself, as B1, B2, ..., or write each as a column, such as [[0], [1]]."
        if isinstance(B, np.ndarray):
            raise ValueError(f"B is {n}×{n}, so its rows or its columns could belong to the players. {remedy}")
        warnings.warn(f"B is read as a list of the players' input vectors, not as [B1 B2 ...]. {remedy}", stacklevel=5)
        return B
    return np.split(whole, np.cumsum(costs.inputs[:-1], dtype=int), 1)


def _squares(name: str, value: Any, sizes: Sequence[int]) -> tuple[Array, ...]:
    """A square matrix for each player. One number stands for all of them."""
    entries = [value] * len(sizes) if isinstance(value, float) else _weights(value)
    entries = per_player(name, entries, len(sizes))
    return tuple(_square(f"{name}[{i}]", *pair) for i, pair in enumerate(zip(entries, sizes, strict=True)))


def _square(name: str, value: Any, size: int) -> Array:
    """A number stands for that multiple of the identity, and None for zero."""
    if value is None or isinstance(value, float):
        value = ((value or 0) * np.eye(size)).tolist()
    matrix = as_square(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, but needs shape {(size, size)}.")
    return matrix


def _noise(values: Record, x0: Array | None, states: int, outputs: Sequence[int] | None) -> Noise | None:
    if not {"W", "V", "covariance"} & set(values):
        return None
    W, covariance = (_square(key, values.get(key), states) for key in ("W", "covariance"))
    V = values.get("V")
    if V is not None:
        V = _squares("V", V, outputs) if outputs else _weights(V)
    return Noise(W, V, x0, covariance)


def _number(name: str, value: Any) -> float | None:
    return None if value is None else _flat(name, value, 1, "one number")[0]


def _vector(name: str, value: Any, size: int, each: str) -> Array | None:
    return None if value is None else as_array(name, _flat(name, value, size, f"a number per {each}, {size} in all"))


def _flat(name: str, value: Any, size: int, need: str) -> list[float]:
    array = np.asarray(value, object)
    if array.size != size or max(array.shape, default=1) != size or not all(isinstance(x, float) for x in array.flat):
        raise ValueError(f"{name} must be {need}, but it is {shown(str(value), 60)}.")
    return array.ravel().tolist()
