"""From a log to n + m equations, and the record of how far to trust them."""

from typing import NamedTuple

import numpy as np

from jnzs.data import symptoms
from jnzs.data.log import Log
from jnzs.data.matrices import Facts
from jnzs.data.quadrature import Steps, as_steps, even_out, lift, solve_rows
from jnzs.data.regression import (
    Regression,
    Signals,
    best_window,
    instrumental,
    least_squares,
    lengths,
    ratio,
    regress,
    weighted_windows,
    without_fed_back_noise,
)
from jnzs.data.symptoms import Symptom

_EXACT = 1e-6  # Least squares serves while misfit × condition is below this; its bias is about the square.
_SPLINE_REACH = 3  # The samples over which a spline spreads one sample's noise.


class Equations(NamedTuple):
    """A row per equation, in the log's units. Zero rows stand for the directions that the log does not support."""

    z: np.ndarray
    exact: np.ndarray  # z [A, B]'
    y: np.ndarray
    change: np.ndarray  # The Δx of steps of length `facts.step`, to which the covariance belongs.
    left: np.ndarray
    right: np.ndarray
    facts: Facts


class _Trial(NamedTuple):
    steps: Steps
    fit: Regression
    change: np.ndarray
    reference: float
    skipped: int
    found: Symptom
    glitch: int | None


def estimate(log: Log, rule: str) -> Equations:
    trial = _choose_hold(log) if rule == "auto" else _attempt(log, rule)
    steps, fit = trial.steps, trial.fit
    misfit = float(np.sqrt(np.mean(fit.misfit**2)))
    facts = Facts(len(log.x), trial.skipped, misfit, trial.reference, trial.found, trial.glitch or 0)
    return finish(fit, fit.compress(steps.y), *fit.covariance(), steps.scale, facts)


def finish(
    fit: Regression, y: np.ndarray, left: np.ndarray, right: np.ndarray, scale: np.ndarray, facts: Facts
) -> Equations:
    """Undo the trapezoid rule and the scaling, and pad to n + m equations."""
    n, missing = fit.change.shape[1], len(scale) - fit.rank
    plant = lift(solve_rows(fit.z, fit.change), facts.step)
    if plant is None and not missing:
        raise ValueError(
            "No continuous-time plant fits the log: a mode changes sign, or dies out, from one sample to the next. "
            "Sample faster, or pass discrete=True for a discrete-time plant."
        )
    if plant is not None and not missing and np.abs(np.linalg.eigvals(plant[:, :n])).max() * facts.step > 2.8:
        facts = facts._replace(symptoms=facts.symptoms | Symptom.COARSE)
    facts = facts._replace(condition=np.inf if missing else _condition(fit.z))
    exact = fit.change if plant is None else fit.z @ plant.T
    rows = fit.z * scale, exact * scale[:n], y, fit.change * scale[:n]
    z, exact, y, change = (np.pad(matrix, ((0, missing), (0, 0))) for matrix in rows)
    left = np.pad(left, ((0, 0), (0, missing), (0, missing)))
    return Equations(z, exact, y, change, left, right * np.outer(scale[:n], scale[:n]), facts)


def _choose_hold(log: Log) -> _Trial:
    """Take the inputs as held, unless another way of joining the samples explains the log clearly better."""
    held = _attempt(log, "held")
    moves = ratio(np.diff(log.u, axis=0), log.h[:, None])
    travel, bends = np.abs(moves).sum(0), np.abs(np.diff(moves, axis=0)).sum(0)
    slow = travel.any() and np.all(bends <= 0.7 * travel)
    suspect = held.found & ~(Symptom.SHORT | Symptom.OFFSET)
    if not (slow or suspect) or held.fit.rank == 0:
        return held
    best, lead = held, 0.0
    for rule in ["smooth"] * bool(slow) + ["linear"] * bool(suspect):
        other = _attempt(log, rule)
        gain = _advantage(other, held) if other.fit.rank >= held.fit.rank else -np.inf
        if abs(gain) < 20 and rule == "smooth":
            best = held._replace(found=held.found | Symptom.HOLD) if held.fit.rank == len(held.steps.scale) else held
        elif gain > max(lead, 20) and (rule == "smooth" or not other.found & suspect):
            best, lead = other, gain
    return best


def _advantage(one: _Trial, other: _Trial) -> float:
    """About twice the log likelihood ratio of two trials, on the windows of the second."""
    fit = other.fit
    z = weighted_windows(one.steps.z, fit.length, fit.weights)
    misfit = regress(z, one.change, fit.length, fit.weights, fit.basis).misfit
    return float((fit.count - fit.rank) * np.log((fit.misfit + 1e-12) / (misfit + 1e-12)).sum())


def _attempt(log: Log, rule: str) -> _Trial:
    steps, n = as_steps(log, rule), log.x.shape[1]
    fit, change, reference = _fit_steps(log, steps, rule)
    weights, used = fit.weights, fit.weights > 0
    skipped = int(np.count_nonzero((log.h > 0) & ~used & np.any(steps.z != 0, 1)))
    glitch = symptoms.glitch(fit)
    found = Symptom(0) if glitch is None else Symptom.GLITCH
    signals, others = _signals(log, steps, _SPLINE_REACH * (rule == "smooth")), []

    condition = _condition(fit.compress(signals.causes))
    if fit.rank and fit.misfit.max() * condition > _EXACT:
        # The noise in ∫x is about a step times that in Δx.
        step = 1.0 if rule == "discrete" else log.h[used].mean()
        blur = step * ratio(lengths(fit.residual), lengths(fit.z)[:n]).max()
        rank, change = fit.rank, steps.change[:, :n] if fit.misfit.max() > 0.05 else change
        del fit  # A long log's copies add up.
        best, signals = _instrumental(log, steps, change, weights, signals)
        if best is None or (best.rank < rank and best.count < 200 and blur * condition < 0.03):
            fit, found = least_squares(steps.z, change, weights, signals.causes), found | Symptom.SHORT
            fit = _restrict(fit, steps, change, _strongest(fit.compress(signals.causes), blur / 0.3))
        else:
            fit = best
        if fit.rank:
            evened, reference = even_out(steps, n, used, fit.z, fit.compress)
            fit, change = fit if evened is change else _restrict(fit, steps, evened), evened
        shorter = {max(1, fit.length // 4**k) for k in range(1, 5)} - {fit.length}
        others = [length for length in shorter if len(weights) <= 4 * symptoms.WINDOWS * length]

    if fit.rank == len(steps.scale) and symptoms.unsupported_inputs(fit, signals.causes).any():
        fit = _restrict(fit, steps, change, _strongest(fit.compress(signals.causes), 0)[:, :-1])
    if fit.rank:
        refits = (instrumental(steps, change, weights, signals, length) for length in others)
        fits = [fit, *(other for other in refits if other is not None and other.rank >= fit.rank)]
        found |= symptoms.misfit_pattern(fits, steps.z, signals.external)
    return _Trial(steps, fit, change, reference, skipped, found, glitch)


def _fit_steps(log: Log, steps: Steps, rule: str) -> tuple[Regression, np.ndarray, float]:
    """Least squares on single steps, without those in which a missing row may hide a change of input."""
    n, h, usable = log.x.shape[1], log.h, steps.usable
    weights = _step_weights(log, steps)
    kept, long = usable, np.zeros_like(usable)
    if rule in ("held", "linear") and usable.any():
        short, middle = np.quantile(h[usable], [0.1, 0.5])
        on_grid = np.mean(np.abs(h[usable] / short - 1) < 0.05) > 0.25
        long = usable & (h > 1.2 * short)
        hidden = (h > 1.45 * (short if on_grid else middle)) & np.any(log.u[1:] != log.u[:-1], 1)
        if np.count_nonzero(usable & ~hidden) >= max(2 * len(steps.scale), usable.sum() / 5):
            kept = usable & ~hidden
    for _ in range(12):
        fit = least_squares(steps.z, steps.change[:, :n], weights * kept, steps.causes(n))
        if fit.rank == 0:
            return fit, steps.change[:, :n], 0.0
        change, reference = even_out(steps, n, kept, fit.z, fit.compress)
        if change is not steps.change:
            fit = _restrict(fit, steps, change)
        if not (long & kept).any() or fit.misfit.max() < 1e-11 or fit.count < 2 * fit.rank:
            break
        # A gap can also hide a pulse, or be no longer than the clock's jitter. Then only its residual shows it.
        errors = symptoms.step_errors(fit.residual, fit.residual)
        outliers = long & (errors > 6 * np.median(errors[fit.weights > 0]))
        if not outliers.any():
            break
        kept = kept & ~outliers
    return fit, change, reference


def _step_weights(log: Log, steps: Steps) -> np.ndarray:
    """Ones for errors of constant size, or 1 / ‖x‖ for errors that grow with the state: whichever is likelier."""
    n = log.x.shape[1]
    size = np.sqrt(np.einsum("ki,ki,i->k", log.x, log.x, steps.scale[:n] ** -2.0))
    size = np.maximum(size[:-1], size[1:])
    live = steps.usable & (size > 1e-100)
    if not live.any() or size[live].max() < 100 * np.quantile(size[live], 0.1):
        return live * 1.0

    def unlikelihood(weights: np.ndarray) -> float:
        spread = lengths(least_squares(steps.z, steps.change[:, :n], weights).residual)
        return float(np.mean(np.log(spread + 1e-300)) - np.mean(np.log(weights[live])))

    return min(live * 1.0, ratio(live * 1.0, size), key=unlikelihood)


def _signals(log: Log, steps: Steps, lag: int) -> Signals:
    x, broken = log.x[:-1], ~steps.usable
    if lag:
        x = np.roll(x, lag, 0)
        broken = np.convolve(np.append(True, broken[1:]), np.ones(lag + 1))[: len(x)] > 0
    return Signals(x, log.u[:-1], log.u[:-1], broken, steps.causes(x.shape[1]))


def _instrumental(
    log: Log, steps: Steps, change: np.ndarray, weights: np.ndarray, signals: Signals
) -> tuple[Regression | None, Signals]:
    """Fit as in open loop, and again if the residuals show that noise was fed back."""
    fit = best_window(steps, change, weights, signals)
    if fit is not None:
        external = without_fed_back_noise(log, change - steps.z @ solve_rows(fit.z, fit.change).T, weights)
        if external is not None:
            del fit
            signals = signals._replace(external=external)
            return best_window(steps, change, weights, signals), signals
    return fit, signals


def _restrict(fit: Regression, steps: Steps, change: np.ndarray, directions: np.ndarray | None = None) -> Regression:
    """Fit again, with the same instruments or these combinations of them."""
    z = weighted_windows(steps.z, fit.length, fit.weights)
    basis = fit.basis if directions is None else fit.basis @ directions
    return regress(z, change, fit.length, fit.weights, basis)


def _strongest(z: np.ndarray, least: float) -> np.ndarray:
    directions, values, _ = np.linalg.svd(ratio(z, lengths(z)), full_matrices=False)
    return directions[:, values > least]


def _condition(z: np.ndarray) -> float:
    """As `identify` measures it: the Frobenius norm of the inverse, once each channel has unit length."""
    return float(np.linalg.norm(1 / np.maximum(np.linalg.svd(ratio(z, lengths(z)), compute_uv=False), 1e-100)))
