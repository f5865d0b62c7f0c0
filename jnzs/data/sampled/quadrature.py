"""From samples to one equation Δx = A ∫x + B ∫u per step.

Under a held input the Euler–Maclaurin series for ∫x sums in closed form. With z the trapezoid rule's (∫x, ∫u),

    G(h) Δx = [A, B] z,    G(h) = (Ah/2) coth(Ah/2) = I + (Ah)²/12 − …,

exactly; an input that is linear over the step adds A⁻¹(G(h) − I) B Δu on the left. So the trapezoid rule's
fit is G(h)⁻¹[A, B], and `lift` undoes that. Steps of other lengths are first converted to one reference length.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnzs.data.sampled.log import Log, stretches

_GAP = 3.0  # A step this many times as long as most is a pause in the recording.
_PASSES = 40
_SPLINE = 5  # The degree of the interpolant for smooth signals.


class Steps(NamedTuple):
    """A row per step, with each channel divided by its entry of `scale`."""

    z: np.ndarray  # (∫x, ∫u)
    change: np.ndarray  # Δx, followed by Δu if the input is linear between samples.
    y: np.ndarray  # ∫y, unscaled.
    h: np.ndarray  # The length that enters G; zero where z needs no correction.
    usable: np.ndarray
    scale: np.ndarray

    def causes(self, n: int) -> np.ndarray:
        """z with x taken at the start of each step, if the input is held from there. Judge the rank on this.

        Under pure feedback u = −Kx, the trapezoid rule leaves ∫u + K∫x = KΔx h/2, which would pass for excitation.
        """
        if self.change.shape[1] > n or not self.h.any():
            return self.z
        causes = self.z.copy()
        causes[:, :n] -= self.change * (self.h[:, None] / 2)
        return causes


def as_steps(log: Log, rule: str) -> Steps:
    """`rule` is "held", "linear", "smooth" or "discrete"."""
    x, u, y, h = log
    n = x.shape[1]
    largest = np.concatenate([np.maximum(v.max(0), -v.min(0)) for v in (x, u)])
    if np.any((largest > 1e100) | ((largest > 0) & (largest < 1e-100))):
        raise ValueError("A state or input of the log peaks outside 1e-100 to 1e100. Rescale it, or cut the log short.")
    scale = 2.0 ** np.ceil(np.log2(np.where(largest > 0, largest, 1)))
    usable = (h > 0) & (h <= _GAP * log.per_run(h, lambda run: np.quantile(run, 0.9)))
    z, change = np.empty((len(h), len(scale))), np.diff(x, axis=0)
    if rule == "discrete":
        z[:, :n], z[:, n:], y = x[:-1], u[:-1], y[:-1]
        usable, h = np.rint(h / sample_time(h)) == 1, np.zeros_like(h)
    elif rule == "smooth":
        areas, usable = _spline_areas(np.hstack([x, u, y]), h, usable)
        z, y, h = areas[:, : len(scale)], areas[:, len(scale) :], np.zeros_like(h)
    else:
        np.add(x[:-1], x[1:], out=z[:, :n])
        np.add(u[:-1], u[:-1] if rule == "held" else u[1:], out=z[:, n:])
        z *= h[:, None] / 2
        y = (y[:-1] + y[1:]) * (h[:, None] / 2)
        if rule == "linear":
            change = np.hstack([change, np.diff(u, axis=0)])
    z /= scale
    change /= scale[: change.shape[1]]
    return Steps(z, change, y, h, usable, scale)


def sample_time(h: np.ndarray) -> float:
    """The step of a discrete-time log, whose rows may be missing and whose clock may jitter."""
    h = h[h > 0]
    ticks = h / np.median(h[h < 1.5 * np.quantile(h, 0.1)])
    if ticks.min() < 0.6 or np.mean(np.abs(ticks - np.rint(ticks)) > 0.3) > 0.05:
        raise ValueError(
            f"A discrete-time log needs evenly spaced samples, but its steps range from {h.min():g} to {h.max():g}. "
            "Pass the step numbers as t, or leave discrete out."
        )
    return float(f"{h[np.rint(ticks) == 1].mean():.10g}")


def _spline_areas(values: np.ndarray, h: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.interpolate import make_interp_spline  # Slow to import, and few logs need it.

    areas, covered = np.zeros((len(h), values.shape[1])), np.zeros_like(usable)
    nodes, weights = np.polynomial.legendre.leggauss((_SPLINE + 1) // 2)
    piece, margin = 2**14, 48  # A sample's pull on the spline falls below rounding within the margin.
    for first, last in stretches(usable):
        for start in range(first, last if last - first >= _SPLINE else first, piece):
            stop = min(start + piece, last)
            low, high = max(first, start - margin), min(last, stop + margin)
            t = np.concatenate([[0], np.cumsum(h[low:high])])
            spline = make_interp_spline(t, values[low : high + 1], _SPLINE, check_finite=False)
            left, half = t[start - low : stop - low], h[start:stop] / 2
            for node, weight in zip(nodes, weights, strict=True):
                areas[start:stop] += (weight * half)[:, None] * spline(left + (1 + node) * half)
            covered[start:stop] = True
    return areas, covered


def solve_rows(z: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Θ with z Θ' = targets, for a small z whose nonzero rows are independent; of least norm if they are few."""
    size = np.linalg.norm(z, axis=0)
    size[size == 0] = 1
    return np.linalg.lstsq(z / size, targets, rcond=1e-14)[0].T / size


def _excess(A: np.ndarray, h: float) -> np.ndarray:
    """A⁻¹(G(h) − I), by Lambert's continued fraction."""
    identity, square = np.eye(len(A)), (A * h / 2) @ (A * h / 2)
    tail = 31 * identity
    for odd in range(29, 1, -2):
        tail = odd * identity + np.linalg.solve(tail, square)
    return np.linalg.solve(tail, A * h**2 / 4)


def lift(fit: np.ndarray, h: float) -> np.ndarray | None:
    """[A, B] from the trapezoid rule's fit at step h. None if no real A gives that fit."""
    from scipy.linalg import logm

    n = len(fit)
    identity, half = np.eye(n), fit[:, :n] * h / 2
    if h == 0:
        return fit
    poles = np.linalg.eigvals(half)
    if np.any((np.abs(poles.imag) < 1e-9) & (np.abs(poles.real) >= 1 - 1e-12)):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns of errors far below those of a log.
        A = logm(np.linalg.solve(identity - half, identity + half)).real / h
    return fit + A @ _excess(A, h) @ fit


def even_out(
    steps: Steps, n: int, used: np.ndarray, z: np.ndarray, compress: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, float]:
    """Each Δx as if its step had the reference length and a held input, and that length.

    `compress` is the linear map from a row per step to the equations that define the fit, and `z` is the
    compressed `steps.z`. The conversion depends on the fit, so the two are iterated. G is a polynomial in h² to
    rounding, so only a few moments of Δx enter, and the iteration does not pass over the log.
    """
    change, squares = steps.change, steps.h[used] ** 2
    low, high, reference = squares.min(), squares.max(), float(np.sqrt(squares.mean()))
    even = high - low <= 1e-9 * high
    if even and change.shape[1] == n:
        return change, reference
    moments = [compress(change)]
    fit = solve_rows(z, moments[0][:, :n])
    decay = np.clip(np.abs(np.linalg.eigvals(fit[:, :n])).max() ** 2 * high / 40, 1e-12, 0.1)
    count = 1 if even else min(1 + int(np.ceil(-12 / np.log10(decay))), 10)
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    place = np.where(used, (2 * steps.h**2 - low - high) / (1 if even else high - low), 0)[:, None]
    power = change
    for _ in range(count - 1):
        power = power * place
        moments.append(compress(power))

    terms = np.eye(n, change.shape[1]) * (np.arange(count) == 0)[:, None, None]
    for _ in range(_PASSES):
        plant = lift(fit, reference)
        if plant is None:
            break
        A, driven = plant[:, :n], plant[:, : change.shape[1]]
        G = np.eye(n) + A @ _excess(A, reference)
        lengths = np.sqrt((low + high + nodes * (high - low)) / 2)
        values = np.linalg.solve(G, [np.eye(*driven.shape) + _excess(A, h) @ driven for h in lengths])
        terms = np.tensordot(np.linalg.inv(np.vander(nodes, increasing=True)), values, 1)
        fit, last = solve_rows(z, np.einsum("jrk,jik->ri", moments, terms)), fit
        if np.linalg.norm(z @ (fit - last).T) <= 1e-13 * np.linalg.norm(moments[0]):
            break
    evened = change @ terms[-1].T
    for term in terms[-2::-1]:
        evened *= place
        evened += change @ term.T
    return evened, reference
