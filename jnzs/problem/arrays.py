"""Turn what users type into arrays, and check their shapes."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# What users type is checked at run time, with messages that a type checker could not give.
Numeric: TypeAlias = Any  # A number, nested lists of numbers, or an array of any library.
PerPlayer: TypeAlias = Any  # A list of such values, one per player.


@functools.cache
def warn_of_truncation() -> None:
    """Warn once per process; Python's own filter would repeat this for every constructor."""
    warnings.warn(
        "jnzs was given float64 arrays, but JAX is in float32 mode and truncates them. For full accuracy, call "
        'jax.config.update("jax_enable_x64", True) before you build the problem.',
        stacklevel=2,
    )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any) -> Array:
    """A real floating-point array of at least single precision."""
    if value is None:
        raise ValueError(f"{name} is None, but it must hold numbers.")
    if (
        isinstance(value, np.ndarray | np.generic)
        and value.dtype == np.float64
        and not jax.config.read("jax_enable_x64")
    ):
        warn_of_truncation()
    try:
        if not isinstance(value, jax.Array):
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but it must be real.")
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise ValueError(f"{name} must hold numbers only, but its entries have type {value.dtype}.")
    # Naming the dtype drops JAX's weak typing, which would compile every solver a second time.
    return jnp.asarray(value, jnp.float32 if value.dtype == np.float32 else jnp.result_type(float))


def as_matrix(name: str, value: Any, vector: str | None = None) -> Array:
    """A matrix or a batch of them. A scalar is 1×1; `vector` says whether a vector is a "column" or a "row"."""
    array = as_array(name, value)
    if array.size == 0 and (array.ndim < 2 or 0 in array.shape[-2:]):
        raise ValueError(f"{name} is empty: it has shape {array.shape}.")
    if array.ndim >= 2:
        return array
    if vector is None and array.size != 1:
        raise ValueError(f"{name} must be a matrix, but it is a vector of shape {array.shape}.")
    return array.reshape((1, -1) if vector == "row" else (-1, 1))


def as_vector(name: str, value: Numeric, size: int, reason: str) -> Float[Array, "*batch size"]:
    """A vector of `size` entries, or a batch of them. A column is a vector, and so is a number if `size` is one."""
    vector = jnp.atleast_1d(as_array(name, value))
    if size > 1 and vector.shape[-2:] == (size, 1):
        vector = vector[..., 0]
    if vector.shape[-1] != size:
        raise ValueError(f"{name} has shape {vector.shape}, but needs shape {(size,)}: {reason}.")
    return vector


def as_state(name: str, value: Numeric, states: int) -> Float[Array, "*batch n"]:
    """A state such as x0, or a batch of them."""
    return as_vector(name, value, states, "one entry per state")


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but it is {value!r}.")


def as_square(name: str, value: Any) -> Array:
    matrix = as_matrix(name, value)
    rows = matrix.shape[-2]
    require_shape(name, matrix, (rows, rows), "it must be square")
    return matrix


def require_shape(name: str, matrix: Array, shape: tuple[int, int], reason: str) -> None:
    if matrix.shape[-2:] != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but needs shape {shape}: {reason}.")


def per_player(name: str, value: Any, players: int | None = None) -> list[Any]:
    """The entries of an argument with one entry per player. A bare scalar or matrix is a single player's."""
    if value is None or isinstance(value, str | bytes | Mapping):
        raise ValueError(f"{name} must be a list with one entry per player, not {type(value).__name__}.")
    bare = not isinstance(value, Iterable) or getattr(value, "ndim", 3) <= 2
    entries = [value] if bare else list(value)
    if not entries:
        raise ValueError(f"{name} is empty, but it needs one entry per player.")
    if players is not None and len(entries) != players:
        raise ValueError(f"{name} needs one entry per player, which makes {players}, but it has {len(entries)}.")
    return entries


def common_batch_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the named batch shapes together."""
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The leading batch axes do not broadcast: {listed}.") from None


def named(name: str, tree: Any) -> dict[str, Array]:
    """The arrays in nested tuples under the names that users know, such as "R[0][1]"."""
    if isinstance(tree, tuple | list):
        return {key: leaf for i, item in enumerate(tree) for key, leaf in named(f"{name}[{i}]", item).items()}
    return {} if tree is None else {name: tree}


def batch_shapes(matrices: Any) -> set[tuple[int, ...]]:
    """The different batch shapes in a pytree of matrices."""
    return {matrix.shape[:-2] for matrix in jax.tree.leaves(matrices)}


def matrix_batch_shape(matrices: Mapping[str, Array]) -> tuple[int, ...]:
    return common_batch_shape({name: matrix.shape[:-2] for name, matrix in matrices.items()})


def as_sample_time(dt: Any) -> float | None:
    """None for continuous time. As in python-control, 0 means continuous and True means a step of one."""
    if dt is None:
        return None
    if is_traced(dt) or np.ndim(dt) != 0 or np.asarray(dt).dtype.kind not in "biuf" or not 0 <= float(dt) < np.inf:
        raise ValueError(f"dt must be one positive Python number, or None for continuous time, but it is {dt!r}.")
    return float(dt) or None
