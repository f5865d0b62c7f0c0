"""What the summaries of solutions, designs and paths share."""

import textwrap
from collections.abc import Iterable
from typing import SupportsFloat

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jnzs.problem.arrays import is_traced

_TEXT_WIDTH = 100
_ARRAY_WIDTH = 120
_MOST_ENTRIES_SHOWN = 200


def is_printable(tree: PyTree, leaf: object, rank: int | None = None) -> bool:
    """Whether a result holds numbers, and not tracers or `vmap` axes; and with `rank`, whether `leaf` has that rank."""
    return not is_traced(tree) and isinstance(leaf, jax.Array | np.ndarray | np.generic) and rank in (None, leaf.ndim)


def wrapped(text: object) -> list[str]:
    return textwrap.wrap(str(text), _TEXT_WIDTH)


def listed(numbers: Iterable[SupportsFloat]) -> str:
    return ", ".join(f"{float(number):.6g}" for number in numbers)


def assignment(name: str, array: Float[Array, "..."]) -> str:
    prefix = f"{name} = "
    return prefix + np.array2string(
        np.asarray(array), _ARRAY_WIDTH, precision=4, suppress_small=True, prefix=prefix, threshold=_MOST_ENTRIES_SHOWN
    )
