"""What the summaries of designs, gaps and paths share."""

from collections.abc import Iterable
from typing import SupportsFloat

import jax
import numpy as np
from jaxtyping import PyTree

from jnzs.problem.arrays import is_traced


def is_printable(tree: PyTree, leaf: object, rank: int) -> bool:
    """Whether a result holds the numbers of one game, and not tracers, a batch or `vmap` axes."""
    return not is_traced(tree) and isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.ndim == rank


def listed(numbers: Iterable[SupportsFloat]) -> str:
    return ", ".join(f"{float(number):.6g}" for number in numbers)
