"""First guesses of a model and of its delay, by linear regression on the past.

A long autoregression y(k) = Σ_j Θ_j (u, y)(k − j) + e(k) is unbiased under feedback too. Its predictions of the future
depend on the past only through the state, which a singular value decomposition then finds. This is predictor-based
subspace identification: Chiuso, "The role of vector autoregressive modeling in predictor-based subspace
identification", Automatica 43 (2007).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jnzs.data.outputs.predictor import LEAST_VARIANCE, Predictor, radius, whitening
from jnzs.data.outputs.stretch import SHORTEST_STRETCH, Stretch, count_rows

_MOST_LAGS = 30  # The regression's cost grows with their square, and refinement makes up for a memory cut short.
_ROWS_PER_COEFFICIENT = 4
_DEPENDENT = 1e-10  # The relative singular value below which regressors repeat each other, as in a log without noise.
_LAGS_FOR_DELAY = 6  # Few enough that a wrong delay shows, and enough to average some sensor noise.
_LONGEST_DELAY = 50  # In samples. Each costs the game a state.
_ROWS_PER_DELAY = 10


class Regression(NamedTuple):
    """The rows [z(k), z(k − 1), …, z(k − lags)] of a log with z = (u, y), compressed to a triangle."""

    R: Float[np.ndarray, "columns columns"]
    rows: int
    inputs: int
    outputs: int

    @property
    def lags(self) -> int:
        return self.R.shape[1] // (self.inputs + self.outputs) - 1

    def now(self) -> list[Float[np.ndarray, "columns signals"]]:
        """u(k) and y(k)."""
        return np.hsplit(self.R[:, : self.inputs + self.outputs], [self.inputs])

    def past(self, lags: int, first: int = 1) -> Float[np.ndarray, "columns lags*signals"]:
        width = self.inputs + self.outputs
        return self.R[:, first * width : (first + lags) * width]


class States(NamedTuple):
    """Candidate states x(k) and x(k + 1) in the rows of a `Regression`, the most telling first."""

    now: Float[np.ndarray, "columns candidates"]
    next: Float[np.ndarray, "columns candidates"]


def regression(stretches: list[Stretch], order: int = 1) -> Regression:
    """With as many lags as the log supports, and enough to show `order` states."""
    m, p = stretches[0].u.shape[1], stretches[0].y.shape[1]

    def supported(lags: int) -> bool:
        return sum(max(len(part.t) - lags - 1, 0) for part in stretches) >= _ROWS_PER_COEFFICIENT * lags * (m + p)

    lags = max([-(-order // p) + 1, *filter(supported, range(1, _MOST_LAGS + 1))])
    blocks = []
    for part in stretches:
        if len(part.t) > lags + 1:
            rows = _lagged(np.hstack([part.u, part.y]), lags)
            trends = part.trends()[lags:]
            # Rows with filled-in outputs are left out, unless that would leave too few.
            if np.mean(measured := _lagged(part.known, lags).all(1)) >= 1 / 2:
                rows = rows[measured]
                trends = trends[measured]
            blocks.append(rows - trends @ (np.linalg.pinv(trends) @ rows))
    table = np.concatenate(blocks)
    return Regression(R=_triangle(table), rows=len(table), inputs=m, outputs=p)


def best_lags(data: Regression) -> int:
    """The length of the autoregression by Akaike's criterion."""
    y = data.now()[1]
    width = data.inputs + data.outputs
    R = _triangle(np.hstack([data.past(data.lags), y]))[:, -data.outputs :]
    criteria = [
        data.rows * _log_determinant(R[lags * width :].T @ R[lags * width :] / data.rows)
        + 2 * lags * width * y.shape[1]
        for lags in range(1, data.lags + 1)
    ]
    return int(np.argmin(criteria)) + 1


def least_innovation(data: Regression) -> float:
    """The standard deviation of the best-predicted direction of the outputs."""
    y = data.now()[1]
    past = data.past(data.lags)
    errors = y - past @ np.linalg.lstsq(past, y, _DEPENDENT)[0]
    return float(np.linalg.svd(errors, compute_uv=False)[-1] / np.sqrt(data.rows))


def candidate_states(data: Regression, lags: int, simulated: bool) -> States:
    """The principal components of what the past predicts of the next `lags` outputs.

    The predictor's own future suits the likelihood. The plant's free response, if `simulated`, stresses slow modes.
    """
    y = data.now()[1]
    past = data.past(lags)
    width = data.inputs + data.outputs
    theta = np.linalg.lstsq(past, y, _DEPENDENT)[0].T
    future = [np.pad(theta[:, ahead * width :], ((0, 0), (0, ahead * width))) for ahead in range(lags)]
    if simulated:
        on_outputs = theta.reshape(data.outputs, lags, width)[..., data.inputs :]
        for ahead in range(lags):
            future[ahead] += sum(on_outputs[:, j] @ future[ahead - 1 - j] for j in range(ahead))
    errors = y - past @ theta.T
    predictions = np.vstack(whitening(errors.T @ errors / data.rows) @ np.array(future))
    U, sizes, _ = np.linalg.svd(predictions @ past.T, full_matrices=False)
    to_states = predictions.T @ U * np.sqrt(data.rows) / np.maximum(sizes, _DEPENDENT**0.5 * sizes[0])
    return States(now=past @ to_states, next=data.past(lags, first=0) @ to_states)


def subspace_model(data: Regression, states: States, order: int) -> Predictor | None:
    """Regress x⁺ on (x, u) and y on x, and take the Kalman gain for the residuals. None if there is none."""
    if order > states.now.shape[1]:
        return None
    u, y = data.now()
    x = states.now[:, :order]
    following = states.next[:, :order]
    A, B = np.hsplit(np.linalg.lstsq(np.hstack([x, u]), following, _DEPENDENT)[0].T, [order])
    C = np.linalg.lstsq(x, y, _DEPENDENT)[0].T
    residuals = np.hstack([following - x @ A.T - u @ B.T, y - x @ C.T])
    return kalman_predictor(A, B, C, residuals.T @ residuals / data.rows)


def kalman_predictor(
    A: Float[np.ndarray, "n n"],
    B: Float[np.ndarray, "n m"],
    C: Float[np.ndarray, "p n"],
    noise: Float[np.ndarray, "n+p n+p"],
) -> Predictor | None:
    """L = (APC' + S)(CPC' + R)⁻¹ for noises of joint covariance [[Q, S], [S', R]]. None if no such L is stabilising."""
    n = len(A)
    noise = noise + LEAST_VARIANCE * np.eye(len(noise))
    noise = (noise + noise.T) / np.trace(noise)
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, noise[:n, :n], noise[n:, n:], s=noise[:n, n:])
        L = np.linalg.solve(C @ P @ C.T + noise[n:, n:], C @ P @ A.T + noise[n:, :n]).T
    except ValueError:  # LinAlgError is one.
        return None
    return Predictor(F=A - L @ C, B=B, L=L, C=C) if radius(A - L @ C) < 1 else None


def guess_delay(stretches: list[Stretch]) -> tuple[int, ...]:
    """Per input, the delay in samples with which a short autoregression predicts best."""
    m, p = stretches[0].u.shape[1], stretches[0].y.shape[1]
    rows = count_rows(stretches)
    longest = longest_delay(stretches)
    lags = int(np.clip(rows // (_ROWS_PER_COEFFICIENT * (m + p)), 1, _LAGS_FOR_DELAY))
    gram = np.zeros(((lags + 1) * p + (longest + lags + 1) * m,) * 2)
    for part in (part for part in stretches if len(part.t) > lags + 1):
        u = np.pad(part.u, ((longest, 0), (0, 0)), "edge")
        table = np.hstack([_lagged(part.y, lags), _lagged(u, longest + lags)])
        gram += np.cov(table.T, ddof=0) * len(table) / rows
    gram += LEAST_VARIANCE * np.eye(len(gram))

    def criterion(delay: np.ndarray) -> float:
        inputs = (lags + 1) * p + (delay + np.arange(1, lags + 1)[:, None]) * m + np.arange(m)
        used = np.concatenate([np.arange(p, (lags + 1) * p), inputs.ravel()])
        explained = gram[:p, used] @ np.linalg.solve(gram[np.ix_(used, used)], gram[used, :p])
        return _log_determinant(gram[:p, :p] - explained)

    choices = np.arange(longest + 1)[:, None]
    delay = min(choices * np.ones(m, int), key=criterion)
    for j in range(m):
        delay = min(np.where(np.arange(m) == j, choices, delay), key=criterion)
    return tuple(delay.tolist())


def longest_delay(stretches: list[Stretch]) -> int:
    """The longest delay that is searched for, in samples."""
    rows = max(count_rows([part]) for part in stretches)
    return min((rows - SHORTEST_STRETCH) // _ROWS_PER_DELAY, _LONGEST_DELAY)


def _triangle(table: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "columns columns"]:
    """R of the QR factorisation, which stands for the table in any regression."""
    return np.asarray(np.linalg.qr(table, "r"))


def _lagged(z: np.ndarray, lags: int) -> np.ndarray:
    """The rows [z(k), z(k − 1), …, z(k − lags)]."""
    return np.hstack([z[lags - lag : len(z) - lag] for lag in range(lags + 1)])


def _log_determinant(covariance: Float[np.ndarray, "p p"]) -> float:
    return float(np.log(np.maximum(np.linalg.eigvalsh(covariance), LEAST_VARIANCE)).sum())
