"""Take some of the games from a batch of results."""

from collections.abc import Sequence
from types import EllipsisType
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike

from jnzs.numerics.batching import Tree
from jnzs.problem.arrays import is_traced

_AxisIndex: TypeAlias = ArrayLike | slice | Sequence[int] | EllipsisType | None
BatchIndex: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]


def take_games(results: Tree, shape: tuple[int, ...], index: BatchIndex) -> Tree:
    """Index the batch axes `shape`, with which every leaf starts. An ellipsis stands for batch axes only."""
    if not is_traced(index):
        # JAX would clamp an index that is out of range; NumPy raises.
        np.broadcast_to(0, shape)[index]  # type: ignore[index]
    on_batch = index if isinstance(index, tuple) else (index,)
    return jax.tree.map(lambda leaf: leaf[(*on_batch, *[slice(None)] * (leaf.ndim - len(shape)))], results)
