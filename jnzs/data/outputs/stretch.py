"""The unit in which a log is worked on: rows at even steps, without a break."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

SHORTEST_STRETCH = 8  # In rows. A shorter one says little more than its own initial state and offset.
SAMPLE_ROWS = 10_000  # Enough to choose an order and a delay, at a cost that does not grow with the log.


class Stretch(NamedTuple):
    """Rows at even steps, without a break."""

    t: Float[np.ndarray, " rows"]
    u: Float[np.ndarray, "rows m"]
    y: Float[np.ndarray, "rows p"]
    known: Bool[np.ndarray, "rows p"]  # Where this is False, y is only filled in.
    drifting: bool = False  # Whether the outputs' offsets may change linearly with time.

    @property
    def complete(self) -> Bool[np.ndarray, " rows"]:
        """Whether every output was measured. Only such rows count in a fit."""
        return np.logical_and.reduce(self.known, 1)

    def rows(self, start: int, stop: int | None = None) -> "Stretch":
        some = slice(start, stop)
        return self._replace(t=self.t[some], u=self.u[some], y=self.y[some], known=self.known[some])

    def trends(self) -> Float[np.ndarray, "rows trends"]:
        """The shapes that an offset may take: a constant, and a ramp through zero if it drifts."""
        return np.vander(np.linspace(-1, 1, len(self.t)), 2 if self.drifting else 1, increasing=True)


def count_rows(stretches: list[Stretch]) -> int:
    """The rows in which every output was measured."""
    return sum(map(known_rows, stretches))


def sample(stretches: list[Stretch]) -> list[Stretch]:
    """All the stretches; or of a long log, those in which the inputs move most."""
    liveliest = np.argsort(
        [-np.linalg.slogdet(np.atleast_2d(np.cov(part.u.T)))[1] for part in stretches], kind="stable"
    )
    rows = np.cumsum([known_rows(stretches[k]) for k in liveliest])
    kept = [stretches[k] for k in sorted(liveliest[rows <= SAMPLE_ROWS])]
    # The inputs may take turns, and each must move somewhere.
    for j in np.flatnonzero(np.all([np.ptp(part.u, axis=0) == 0 for part in kept], 0)):
        kept.append(stretches[np.argmax([part.u[:, j].std() for part in stretches])])
    return kept


def delayed(stretches: list[Stretch], delay: tuple[int, ...]) -> list[Stretch]:
    """The stretches with each input as the plant feels it, from the first row at which all of them are known."""
    first = max(delay)
    return [
        part.rows(first)._replace(u=np.take_along_axis(part.u, np.arange(first, len(part.u))[:, None] - delay, 0))
        for part in stretches
        if known_rows(part.rows(first)) >= SHORTEST_STRETCH
    ]


def known_rows(stretch: Stretch) -> int:
    return int(stretch.complete.sum())
