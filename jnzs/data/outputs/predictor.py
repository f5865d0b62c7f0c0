"""A model in predictor form, run over a log in NumPy, so that a log of any length needs no compilation."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.data.outputs.stretch import Stretch

LEAST_VARIANCE = 1e-12  # Of an innovation, relative to its output's. Below it a model is exact, and none is better.
_DEPENDENT = 1e-10  # The relative singular value below which an initial state has no effect of its own.


class Predictor(NamedTuple):
    """x⁺ = F x + B u + L y with F = A − LC, which predicts y as C x + offset."""

    F: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    L: Float[np.ndarray, "n p"]
    C: Float[np.ndarray, "p n"]

    @property
    def A(self) -> Float[np.ndarray, "n n"]:
        return self.F + self.L @ self.C

    @property
    def order(self) -> int:
        return len(self.F)


class Prediction(NamedTuple):
    """A predictor's pass over one stretch, from the initial state and with the offset that suit it best."""

    x: Float[np.ndarray, "rows n"]
    error: Float[np.ndarray, "rows p"]
    offset: Float[np.ndarray, " p"]  # Its mean, if it drifts.
    # An orthonormal basis of the weighted errors that the initial state and the offset can remove.
    absorbed: Float[np.ndarray, "rows*p effects"]


def predict(model: Predictor, stretch: Stretch, weight: Float[np.ndarray, "p p"]) -> Prediction:
    """Minimise Σ ‖weight e‖² over x(0) and the offset, on which the errors e depend linearly.

    A constant in any signal or in the dynamics has the same effect as some offset and x(0), so this fits them all.
    """
    rows, p = stretch.y.shape
    known = stretch.complete[:, None]
    forced = accumulate((stretch.u @ model.B.T + stretch.y @ model.L.T)[:, None], model.F.T)[:, 0]
    trends = stretch.trends()
    free = _powers(weight @ model.C, model.F, rows)
    effects = np.concatenate([free, *(trend[:, None, None] * weight for trend in trends.T)], 2)
    U, sizes, Vt = np.linalg.svd((effects * known[..., None]).reshape(rows * p, -1), full_matrices=False)
    kept = sizes > _DEPENDENT * sizes[0]
    unexplained = ((stretch.y - forced @ model.C.T) @ weight.T * known).ravel()
    x0, offsets = np.split(unexplained @ U[:, kept] / sizes[kept] @ Vt[kept], [model.order])
    x = forced + _powers(x0[None], model.F.T, rows)[:, 0]
    error = stretch.y - x @ model.C.T - trends @ offsets.reshape(-1, p)
    return Prediction(x=x, error=error, offset=offsets[:p], absorbed=U[:, kept])


def accumulate(W: Float[np.ndarray, "steps r n"], F: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "steps r n"]:
    """X(k + 1) = X(k) F + W(k) from X(0) = 0.

    The steps are cut into √steps blocks that advance side by side, so that Python loops only 3√steps times.
    """
    steps, r, n = W.shape
    length = math.isqrt(steps - 1) + 1
    blocks = -(-steps // length)
    X = np.zeros((blocks * length, r, n))
    X[1:steps] = W[:-1]
    X = np.ascontiguousarray(X.reshape(blocks, length, r * n).swapaxes(0, 1)).reshape(length, blocks * r, n)
    for k in range(1, length):
        X[k] += X[k - 1] @ F
    ends = X[-1].reshape(blocks, r, n).copy()
    across = np.linalg.matrix_power(F, length)
    for block in range(1, blocks):
        ends[block] += ends[block - 1] @ across
    inherited = ends[:-1].reshape(-1, n)
    for k in range(length):
        inherited = inherited @ F
        X[k, r:] += inherited
    return X.reshape(length, blocks, r * n).swapaxes(0, 1).reshape(-1, r, n)[:steps]


def whitening(covariance: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """W with W covariance W' = I."""
    variances, directions = np.linalg.eigh(covariance)
    return directions.T / np.sqrt(np.maximum(variances, LEAST_VARIANCE))[:, None]


def radius(A: Float[np.ndarray, "n n"]) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf


def _powers(first: Float[np.ndarray, "r n"], F: Float[np.ndarray, "n n"], count: int) -> Float[np.ndarray, "count r n"]:
    """first · Fᵏ for k < count, by doubling."""
    rows = first
    power = F
    while len(rows) < count * len(first):
        rows = np.concatenate([rows, rows @ power])
        power = power @ power
    return rows[: count * len(first)].reshape(count, *first.shape)
