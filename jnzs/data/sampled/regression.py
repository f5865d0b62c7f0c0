"""Compress a log's equations to n + m, in a way that sensor noise does not bias.

Equations are summed under overlapping triangular windows, which averages the noise out of Δx. They are then
projected on instruments that the window's noise cannot reach: the states and inputs before the window, and the
inputs inside it, less whatever a controller fed back from the noisy sensors.
"""

from typing import NamedTuple

import numpy as np

from jnzs.data.sampled.log import Log
from jnzs.data.sampled.quadrature import Steps, solve_rows
from jnzs.laned.least_squares import condition_limit

_WINDOWS_PER_INSTRUMENT = 4


class Regression(NamedTuple):
    """The equations `z Θ' = change`, one per direction that the log supports."""

    length: int  # A window spans twice this many steps; 1 is a single step.
    weights: np.ndarray  # Per window; zero for one that is left out.
    basis: np.ndarray  # The orthonormal instruments, a row per window.
    z: np.ndarray
    change: np.ndarray
    residual: np.ndarray  # Weighted, a row per window.
    misfit: np.ndarray  # Per state, relative to its Δx.

    @property
    def rank(self) -> int:
        return len(self.z)

    @property
    def used(self) -> int:
        """The number of windows that count."""
        return int(np.count_nonzero(self.weights))

    def compress(self, rows: np.ndarray) -> np.ndarray:
        return self.basis.T @ weighted_windows(rows, self.length, self.weights)

    def covariance(self, caution: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
        """Stacks with Cov(change[a, i], change[b, j]) = Σ_t left[t, a, b] right[t, i, j].

        Only neighbouring windows share noise. Their terms nearly cancel a window's own, so they are shrunk by
        `caution` times their sampling error.
        """
        spare = max(self.used - self.rank, 1)
        shared = self.residual[:-1].T @ self.residual[1:] * (max(1 - caution / spare**0.5, 0) / spare)
        overlap = self.basis[:-1].T @ self.basis[1:]
        own = self.residual.T @ self.residual / spare
        return np.array([np.eye(self.rank), overlap, overlap.T]), np.array([own, shared, shared.T])

    def variances(self, caution: float = 0.5) -> np.ndarray:
        """The variance of each entry of Θ."""
        return variances(self.z, *self.covariance(caution))


def variances(z: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    inverse = solve_rows(z, np.eye(len(z)))
    terms = np.einsum("tii,tak,ak->tik", right, left @ inverse, inverse)
    return np.maximum(terms.sum(0), 0.01 * terms.max(0))


def block_sums(rows: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """For each row of `shapes`, the weighted sums over consecutive blocks as long as that row."""
    length = shapes.shape[1]
    blocks = len(rows) // length
    return (shapes @ rows[: blocks * length].reshape(blocks, length, rows.shape[1])).swapaxes(0, 1)


def windows(rows: np.ndarray, length: int) -> np.ndarray:
    """Sums under triangles: window j rises over block j and falls over block j + 1."""
    if length == 1:
        return rows
    ramp = np.arange(1, length + 1) / length
    rising, falling = block_sums(rows, np.array([ramp, 1 - ramp]))
    return rising[:-1] + falling[1:]


def weighted_windows(rows: np.ndarray, length: int, weights: np.ndarray) -> np.ndarray:
    return windows(rows, length) * weights[:, None]


def lengths(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and zero where bottom is."""
    return top / np.where(bottom > 0, bottom, np.inf)


def whitener(columns: np.ndarray) -> np.ndarray:
    """W such that columns @ W is an orthonormal basis of what the columns span by more than rounding."""
    gram = columns.T @ columns
    scale = ratio(np.ones(len(gram)), np.sqrt(np.diag(gram)))
    squares, directions = np.linalg.eigh(gram * scale * scale[:, None])
    if squares[0] > 1e-10:
        return scale[:, None] * directions / np.sqrt(squares)
    # The Gram matrix has lost the small singular values. Factoring in pieces keeps the work in the cache.
    pieces = [np.linalg.qr(columns[k : k + 2048], "r") for k in range(0, len(columns), 2048)]
    _, values, rows = np.linalg.svd(np.vstack(pieces) * scale, full_matrices=False)
    kept = values * condition_limit(np.float64) > 1
    return scale[:, None] * rows[kept].T / values[kept]


def regress(z: np.ndarray, change: np.ndarray, length: int, weights: np.ndarray, basis: np.ndarray) -> Regression:
    """`z` has a weighted row per window, and `change` a row per step."""
    residual = weighted_windows(change, length, weights)
    size, compressed = lengths(residual), (basis.T @ z, basis.T @ residual)
    residual -= z @ solve_rows(*compressed).T
    return Regression(length, weights, basis, *compressed, residual, ratio(lengths(residual), size))


def least_squares(z: np.ndarray, change: np.ndarray, weights: np.ndarray, span: np.ndarray | None = None) -> Regression:
    """The plain fit of single steps, which is all that a log without noise needs. `span` replaces z as instrument."""
    z = z * weights[:, None]
    span = z if span is None else span * weights[:, None]
    return regress(z, change, 1, weights, span @ whitener(span))


def refit(fit: Regression, z: np.ndarray, change: np.ndarray, directions: np.ndarray | None = None) -> Regression:
    """Fit these rows per step, with the same instruments or with some combinations of them."""
    basis = fit.basis if directions is None else fit.basis @ directions
    return regress(weighted_windows(z, fit.length, fit.weights), change, fit.length, fit.weights, basis)


def strongest(z: np.ndarray, least: float) -> np.ndarray:
    """The combinations of rows with a singular value above `least`, once each channel has unit length."""
    directions, values, _ = np.linalg.svd(ratio(z, lengths(z)), full_matrices=False)
    return directions[:, values > least]


def condition(z: np.ndarray) -> float:
    """As `identify` measures it: the Frobenius norm of the inverse, once each channel has unit length."""
    return float(np.linalg.norm(1 / np.maximum(np.linalg.svd(ratio(z, lengths(z)), compute_uv=False), 1e-100)))


class Signals(NamedTuple):
    """What the instruments are made from, a row per step."""

    x: np.ndarray
    u: np.ndarray
    external: np.ndarray  # The input less what was fed back from the sensors' noise.
    broken: np.ndarray  # The steps across which the past says nothing of the state.
    causes: np.ndarray  # From `Steps.causes`.


def instrumental(
    steps: Steps, change: np.ndarray, weights: np.ndarray, signals: Signals, length: int, rank: int | None = None
) -> Regression | None:
    """Two-stage least squares on windows of one length, of at most this rank. None if the log holds too few."""
    lost = windows(np.column_stack([weights == 0, signals.broken]).astype(float), length) > 0
    mean = windows(ratio(np.ones(len(weights)), weights)[:, None], length)[:, 0]
    weights = ratio(length * ~(lost[:, 0] | np.append(True, lost[:-1, 1])), mean)
    count = np.count_nonzero(weights)
    if count < _WINDOWS_PER_INSTRUMENT * (signals.x.shape[1] + (2 if length == 1 else 3) * signals.u.shape[1]):
        return None

    if length == 1:
        parts = [signals.x[:-1], signals.u[:-1], signals.external[1:]]
    else:
        # Each input is weighted by how it moves the window's mean state away from that of the block before.
        ramp = np.arange(1, length + 1) / length
        sums = block_sums(signals.external, np.array([ramp, 1 - ramp, 1 - ramp**2 / 2, (1 - ramp) ** 2 / 2]))
        before = block_sums(signals.x, np.ones((1, length)))[0], block_sums(signals.u, ramp[None])[0]
        parts = [before[0][:-2], before[1][:-2], sums[0, 1:-1] + sums[1, 2:], sums[2, 1:-1] + sums[3, 2:]]
    instruments = np.zeros((len(weights), sum(part.shape[1] for part in parts)))
    np.concatenate(parts, 1, out=instruments[1:])
    instruments *= weights[:, None]
    z = weighted_windows(signals.causes, length, weights)
    left, right = whitener(instruments), whitener(z)
    directions, correlations, _ = np.linalg.svd(left.T @ (instruments.T @ z) @ right, full_matrices=False)
    # A direction of the regressors that is only noise correlates with the instruments by chance alone.
    chance = 20 + 3 * (left.shape[1] - len(correlations))
    basis = instruments @ (left @ directions[:, correlations**2 * (count + chance) > chance][:, :rank])
    del instruments, z
    return regress(weighted_windows(steps.z, length, weights), change, length, weights, basis)


def best_window(
    steps: Steps, change: np.ndarray, weights: np.ndarray, signals: Signals, rank: int | None = None
) -> Regression | None:
    """Shorten the windows for as long as that sharpens the estimate."""
    rows, factor = len(weights), 2 if len(weights) < 2**16 else 4
    best, record, misses = None, (0, 0.0), 0
    for power in range(int(np.log(max(rows / 16, 1)) / np.log(factor)), -1, -1):
        fit = instrumental(steps, change, weights, signals, factor**power, rank)
        if fit is None or fit.rank == 0:
            continue
        # Summing over the states lets the noisiest sensor decide, as it decides the gains' errors.
        spread = fit.variances(caution=2).sum(0) * (1 + 4 / fit.used**0.5)
        merit = fit.rank, -float(np.mean(np.log(np.maximum(spread, 1e-300))))
        if merit > record:
            best, record, misses = fit, merit, 0
        elif fit.used > 1000 and (misses := misses + 1) >= 4 // factor:
            break
    return best


def without_fed_back_noise(log: Log, residual: np.ndarray, usable: np.ndarray) -> np.ndarray | None:
    """u − F x for each step, where a controller passed the logged states' noise to u through F. None if none did.

    The residual of the step that ends at a sample holds that sample's noise and none of the excitation, so it is
    an instrument for the regression of u on x. Only the samples at which u changes count.
    """
    changed = np.append(True, np.any(log.u[1:-1] != log.u[:-2], 1))
    rows = np.flatnonzero(changed)
    if len(rows) < 4 * log.x.shape[1]:
        return None
    every = slice(len(rows)) if len(rows) == len(log.h) else rows  # A slice saves copies.
    x, u, noise = log.x[every], log.u[every], (residual * usable[:, None])[rows[1:] - 1]
    noise *= ratio(np.ones(noise.shape[1]), lengths(noise))
    squares = noise**2

    def noise_in(signal: np.ndarray) -> tuple[np.ndarray, bool]:
        moves = np.diff(signal, axis=0)
        reach = noise.T @ moves
        return reach, bool(np.abs(ratio(reach, np.sqrt(squares.T @ moves**2))).max() > 4.5)

    if not noise_in(u)[1]:
        return None
    # Plain regression is far sharper, and right unless the excitation is correlated over time.
    white = whitener(x)
    feedback = white @ (white.T @ (x.T @ u))
    reach, remains = noise_in(u - x @ feedback)
    if remains:
        # The ridge leaves alone the gains on quiet sensors, of which the noise says nothing.
        system = np.vstack([noise.T @ np.diff(x, axis=0), np.diag(lengths(x)) / (30 * len(x) ** 0.5)])
        feedback += solve_rows(system, np.vstack([reach, 0 * reach])).T
    return log.u[:-1] - (x @ feedback)[np.cumsum(changed) - 1]
