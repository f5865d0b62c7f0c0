"""Where the problems of a batch sit in an array, so that each kernel is written once."""

import math
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jnzs.laned.lanes import add_up, lane_product


@dataclass(frozen=True)
class Layout:
    """Matrix operations for one way of storing a chunk of problems, each in its own lane.

    | `lanes` | shape                       | suits                          |
    |---------|-----------------------------|--------------------------------|
    | None    | (*stack, rows, cols)        | one problem                    |
    | "last"  | (*stack, rows, cols, lanes) | small problems                 |
    | "first" | (*stack, lanes, rows, cols) | many large problems, on a GPU  |

    A number per problem is a 1×1 matrix, so that it broadcasts in every layout. `library` allows LAPACK or
    cuSOLVER.
    """

    lanes: Literal["first", "last"] | None = None
    library: bool = False

    @property
    def row(self) -> int:
        return -3 if self.lanes == "last" else -2

    @property
    def col(self) -> int:
        return self.row + 1

    @property
    def _lane(self) -> int:
        return -1 if self.lanes == "last" else -3

    def pack(self, x: Array) -> Array:
        """From (lanes, *stack, rows, cols) to this layout."""
        return x[0] if self.lanes is None else jnp.moveaxis(x, 0, self._lane)

    def unpack(self, x: Array) -> Array:
        return x[None] if self.lanes is None else jnp.moveaxis(x, self._lane, 0)

    def pack_numbers(self, x: Array) -> Array:
        """From (lanes, *stack) to 1×1 matrices in this layout."""
        return self.pack(x[..., None, None])

    def unpack_numbers(self, x: Array) -> Array:
        return self.unpack(x)[..., 0, 0]

    def constant(self, x: np.ndarray) -> np.ndarray:
        """The same matrices in every lane."""
        return x if self.lanes is None else np.expand_dims(x, self._lane)

    def index(self, size: int, axis: int) -> Array:
        """0, 1, …, size − 1 along the row or the column axis."""
        shape = [1] * (2 if self.lanes is None else 3)
        shape[axis] = size
        return jnp.asarray(np.arange(size, dtype=np.int32).reshape(shape))

    def eye(self, like: Array) -> Array:
        """The identity with as many rows as `like`."""
        size = like.shape[self.row]
        return (self.index(size, self.row) == self.index(size, self.col)).astype(like.dtype)

    def t(self, x: Array) -> Array:
        return jnp.swapaxes(x, self.row, self.col)

    def split_rows(self, x: Array, parts: int) -> Array:
        """A stack of equal bands of the matrix's rows."""
        axis = x.ndim + self.row
        return jnp.moveaxis(x.reshape(*x.shape[:axis], parts, -1, *x.shape[axis + 1 :]), axis, 0)

    def join_rows(self, x: Array) -> Array:
        """The matrices of a stack, one below the other."""
        x = jnp.moveaxis(x, 0, self.row - 1)
        return jax.lax.collapse(x, x.ndim + self.row - 1, x.ndim + self.row + 1)

    def sym(self, x: Array) -> Array:
        return (x + self.t(x)) / 2

    def mm(self, a: Array, b: Array) -> Array:
        if self.lanes == "last":
            return lane_product(a, b)
        if a.ndim > b.ndim == 2:
            return self.mm(a.reshape(-1, a.shape[-1]), b).reshape(*a.shape[:-1], -1)
        # GPUs would otherwise multiply float32 with a 10-bit mantissa.
        return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)

    def congruence(self, symmetric: Array, by: Array) -> Array:
        """by' · symmetric · by."""
        return self.mm(self.t(self.mm(symmetric, by)), by)

    def sum(self, x: Array, *axes: int) -> Array:
        """Sum over the given axes, or over each matrix, keeping them. Not differentiable."""
        axes = axes or (self.row, self.col)
        if self.lanes == "last" and math.prod(x.shape[axis] for axis in axes) > 20 and x.dtype == np.float64:
            return jnp.sum(x, axes, keepdims=True)  # XLA's own loop is vectorised over the lanes only if it is short.
        return jnp.expand_dims(add_up(x, axes), axes)

    def max(self, x: Array) -> Array:
        return jnp.max(x, (self.row, self.col), keepdims=True)

    def all(self, x: Array) -> Array:
        return jnp.all(x, (self.row, self.col), keepdims=True)

    def norm(self, x: Array) -> Array:
        """The Frobenius norm."""
        return jnp.sqrt(self.sum(x * x))

    def trace(self, x: Array) -> Array:
        return self.sum(x * self.eye(x))

    def diagonal(self, x: Array) -> Array:
        """The diagonal, as a column."""
        return self.sum(x * self.eye(x), self.col)

    def full(self, like: Array, value: ArrayLike, dtype: jax.typing.DTypeLike | None = None) -> Array:
        """The number `value` for each matrix in `like`."""
        shape = list(like.shape)
        shape[self.row] = shape[self.col] = 1
        return jnp.full(shape, value, dtype or like.dtype)


SINGLE = Layout()

_LARGEST_IN_LANES = 16


def plan(size: int, count: int) -> tuple[Layout, int]:
    """The layout and the number of lanes in which to work through `count` problems with matrices of this size.

    A CPU wants a chunk that stays in its cache; a GPU wants as much work at once as its memory allows.
    """
    small = size <= _LARGEST_IN_LANES
    if count > 1 and jax.default_backend() != "cpu":
        return Layout("last" if small else "first", library=not small), min(count, max(1, 2**22 // size**2))
    if small:
        return Layout("last"), 1 if count < 8 else 64 if size <= 6 and count > 32 else 32
    return Layout(library=True), 1
