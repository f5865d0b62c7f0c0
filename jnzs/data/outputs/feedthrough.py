"""Notice outputs that answer the inputs of their own row, which a model without feedthrough cannot follow.

Feedback links the two within a row as well, in the other direction. So only inputs that move in steps are
judged: feedback from a noisy sensor would move them in every row.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jnzs.data.outputs.predictor import LEAST_VARIANCE
from jnzs.data.outputs.stretch import Stretch

_LAGS = 8
_ROWS_PER_UNKNOWN = 4  # With fewer, a regression explains much by chance.
_EXPLAINED = 0.5  # The share of an output's prediction error that its row's inputs must explain.
_HELD = 0.7  # The share of the rows in which an input that moves in steps stays as it was.
_MESSAGE = (
    "The outputs answer the inputs of their own row, but the model has no feedthrough. Move the outputs down by one "
    "row, so that each row holds what was measured before its inputs acted."
)


def feedthrough_doubts(stretches: list[Stretch]) -> list[str]:
    """A warning with its remedy, or nothing."""
    m, p = stretches[0].u.shape[1], stretches[0].y.shape[1]
    # Each window holds a row of (u, y), after the rows before it.
    windows = [
        sliding_window_view(np.hstack([part.u, part.y]), _LAGS + 1, 0)[
            sliding_window_view(part.complete, _LAGS + 1).all(1)
        ]
        for part in stretches
        if len(part.t) > _LAGS
    ]
    rows = sum(map(len, windows))
    if rows < _ROWS_PER_UNKNOWN * (_LAGS + 1) * (m + p):
        return []
    table = np.concatenate([own - own.mean((0, 2))[:, None] for own in windows if len(own)])
    u, y = np.hsplit(table[..., -1], [m])
    past_u, past_y = (part.reshape(rows, -1) for part in np.hsplit(table[..., :-1], [m]))

    immediate = _unexplained(y, past_u, past_y, u) < (1 - _EXPLAINED) * _unexplained(y, past_u, past_y)
    held = np.mean(u == table[:, :m, -2], 0) > _HELD
    return [_MESSAGE] if immediate.any() and held.all() else []


def _unexplained(
    signals: Float[np.ndarray, "rows signals"], *regressors: Float[np.ndarray, "rows _"]
) -> Float[np.ndarray, " signals"]:
    """Each signal's variance after a least-squares fit."""
    X = np.hstack(regressors)
    return np.mean((signals - X @ np.linalg.lstsq(X, signals)[0]) ** 2, 0) + LEAST_VARIANCE
