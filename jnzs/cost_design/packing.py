"""Symmetric matrices with a pattern of zeros, as vectors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jnzs.numerics.matrices import Square


class Packing:
    """The free entries on and above the diagonal, scaled so that tr(XY) = pack(X) · pack(Y)."""

    def __init__(self, pattern: Bool[np.ndarray, "size size"]) -> None:
        self.size = len(pattern)
        self._rows, self._columns = np.nonzero(np.triu(pattern))
        self._stretch = np.where(self._rows == self._columns, 1, np.sqrt(2))

    @property
    def entries(self) -> int:
        return len(self._rows)

    @property
    def is_diagonal(self) -> bool:
        return self.entries == self.size

    def pack(self, matrix: Square) -> Float[Array, " entries"]:
        return matrix[self._rows, self._columns] * self._stretch.astype(matrix.dtype)

    def unpack(self, vector: Float[Array, " entries"]) -> Square:
        entries = vector / self._stretch.astype(vector.dtype)
        upper = jnp.zeros((self.size, self.size), vector.dtype).at[self._rows, self._columns].set(entries)
        return upper + jnp.triu(upper, 1).T
