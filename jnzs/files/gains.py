"""Write the players' laws as a table, with a row per input."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.files.output import atomic, write_csv

GAINS = "jnzs table of gains"


class Law(NamedTuple):
    """u = −K x − offset, with the players' rows one below the other."""

    K: Float[np.ndarray, "m n"]
    offset: Float[np.ndarray, " m"] | None = None
    standard_errors: Float[np.ndarray, "m n"] | None = None
    place: float | None = None  # Its time, or its number among several equilibria.


def write_gains(
    path: Path, laws: Sequence[Law], inputs: Sequence[Sequence[str]], states: Sequence[str], places: str | None
) -> None:
    """`places` names a first column that tells the laws apart. Columns that not every game has come last."""
    header = [*([places] if places else []), "player", "input", *states]
    header += [] if laws[0].offset is None else ["offset"]
    header += [] if laws[0].standard_errors is None else [f"se_{name}" for name in states]
    with atomic(path) as file:
        write_csv(file, header, _rows(laws, inputs))


def _rows(laws: Sequence[Law], inputs: Sequence[Sequence[str]]) -> Iterator[list[float | str]]:
    owners = [(i + 1, name) for i, names in enumerate(inputs) for name in names]
    for law in laws:
        numbers = np.column_stack([part for part in (law.K, law.offset, law.standard_errors) if part is not None])
        for owner, row in zip(owners, numbers.tolist(), strict=True):
            yield [*([] if law.place is None else [law.place]), *owner, *row]


def is_gains_header(header: Sequence[str]) -> bool:
    return ["player", "input"] in (list(header[:2]), list(header[1:3]))
