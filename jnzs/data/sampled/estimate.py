"""From a log to n + m equations, and the record of how far to trust them."""

import itertools
from typing import NamedTuple

import numpy as np

from jnzs.data.matrices import Facts
from jnzs.data.sampled import symptoms
from jnzs.data.sampled.compressed import Compressed, merge
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.quadrature import Steps, as_steps, even_out, solve_rows
from jnzs.data.sampled.regression import (
    Regression,
    Signals,
    best_window,
    condition,
    instrumental,
    least_squares,
    lengths,
    ratio,
    refit,
    strongest,
    without_fed_back_noise,
)
from jnzs.data.sampled.symptoms import Symptom

_EXACT = 1e-6  # Least squares serves while misfit × condition is below this; its bias is about the square.
_PIECE = 2**18
_SPLINE_REACH = 3  # The samples over which a spline spreads one sample's noise.


class _Trial(NamedTuple):
    steps: Steps
    fit: Regression
    change: np.ndarray
    reference: float
    skipped: int
    found: Symptom
    glitch: int | None


def pieces(rows: int) -> int:
    return -(-rows // _PIECE)


def estimate(log: Log, rule: str) -> Compressed:
    """A long log is taken in pieces, which bounds the memory and makes the time linear in the rows."""
    parts, count = [], pieces(len(log.x))
    for start, stop in itertools.pairwise(np.arange(count + 1) * len(log.x) // count):
        x, u, y = (np.ascontiguousarray(v[start:stop]) for v in (log.x, log.u, log.y))
        parts.append(_compress(Log(x, u, y, log.h[start : stop - 1]), rule))
    return merge(parts)


def _compress(log: Log, rule: str) -> Compressed:
    trial = _choose_hold(log) if rule == "auto" else _attempt(log, rule)
    steps, fit = trial.steps, trial.fit
    misfit = float(np.sqrt(np.mean(fit.misfit**2)))
    facts = Facts(len(log.x), trial.skipped, misfit, trial.reference, trial.found, trial.glitch or 0)
    return Compressed(fit.z, fit.change, fit.compress(steps.y), *fit.covariance(), facts).unscaled(steps.scale)


def _choose_hold(log: Log) -> _Trial:
    """Take the inputs as held, unless another way of joining the samples explains the log clearly better."""
    held = _attempt(log, "held")
    moves = ratio(np.diff(log.u.T.copy()), log.h)
    travel, bends = np.abs(moves).sum(1), np.abs(np.diff(moves)).sum(1)
    slow = travel.any() and np.all(bends <= 0.7 * travel)
    unexplained = ~(Symptom.SHORT | Symptom.OFFSET)
    suspect = bool(held.found & unexplained) or _ramps_fit_better(log, held.steps)
    if not (slow or suspect) or held.fit.rank == 0:
        return held
    best, lead = held, 0.0
    for rule in ["smooth"] * bool(slow) + ["linear"] * suspect:
        other = _attempt(log, rule)
        gain = _advantage(other, held) if other.fit.rank >= held.fit.rank else -np.inf
        if abs(gain) < 20 and rule == "smooth":
            best = held._replace(found=held.found | Symptom.HOLD) if held.fit.rank == len(held.steps.scale) else held
        elif gain > max(lead, 20) and (rule == "smooth" or not other.found & unexplained):
            best, lead = other, gain
    return best


def _ramps_fit_better(log: Log, held: Steps) -> bool:
    """A quick look at some single steps. A full fit would mistake the pull of the next input for feedback."""
    n, rows = log.x.shape[1], np.flatnonzero(held.usable)
    rows = rows[:: 1 + len(rows) // 4096]
    if len(rows) < 2 * len(held.scale):
        return False
    z, ramps = held.z[rows], held.z[rows]
    ramps[:, n:] += (log.u[rows + 1] - log.u[rows]) * log.h[rows, None] / (2 * held.scale[n:])
    first, second = (least_squares(v, held.change[rows], np.ones(len(rows))).misfit + 1e-12 for v in (z, ramps))
    return bool(len(rows) * np.log(first / second).sum() > 5)


def _advantage(one: _Trial, other: _Trial) -> float:
    """About twice the log likelihood ratio of two trials, on the longer of their windows."""
    fit = max(one.fit, other.fit, key=lambda fit: fit.length)
    first, second = (refit(fit, trial.steps.z, trial.change).misfit + 1e-12 for trial in (one, other))
    return float((fit.used - fit.rank) * np.log(second / first).sum())


def _attempt(log: Log, rule: str) -> _Trial:
    steps, n = as_steps(log, rule), log.x.shape[1]
    fit, change, reference = _fit_steps(log, steps, rule)
    weights, used = _run_weights(log, fit), fit.weights > 0
    skipped = int(np.count_nonzero((log.h > 0) & ~used & np.any(steps.z != 0, 1)))
    glitch = symptoms.glitch(fit)
    found = Symptom(0) if glitch is None else Symptom.GLITCH
    signals, others = _signals(log, steps, _SPLINE_REACH * (rule == "smooth")), []

    growth = condition(fit.compress(signals.causes))
    if fit.rank and fit.misfit.max() * growth > _EXACT:
        # The noise in ∫x is about a step times that in Δx.
        step = 1.0 if rule == "discrete" else log.h[used].mean()
        blur = step * ratio(lengths(fit.residual), lengths(fit.z)[:n]).max()
        rank, change = fit.rank, steps.change[:, :n] if fit.misfit.max() > 0.05 else change
        del fit  # A long log's copies add up.
        best, signals = _instrumental(log, steps, change, weights, signals)
        if best is None or (best.rank < rank and best.used < 200 and blur * growth < 0.03):
            fit, found = least_squares(steps.z, change, weights, signals.causes), found | Symptom.SHORT
            fit = refit(fit, steps.z, change, strongest(fit.compress(signals.causes), blur / 0.3))
        else:
            fit = best
        if fit.rank:
            evened, reference = even_out(steps, n, used, fit.z, fit.compress)
            fit, change = fit if evened is change else refit(fit, steps.z, evened), evened
        shorter = {max(1, fit.length // 4**k) for k in range(1, 5)} - {fit.length}
        others = [length for length in shorter if len(weights) <= 4 * symptoms.WINDOWS * length]

    if fit.rank == len(steps.scale):
        causal = refit(fit, signals.causes, change)
        if symptoms.has_idle_input(causal, causal.variances()):
            fit = refit(fit, steps.z, change, strongest(causal.z, 0)[:, :-1])
    if 0 < fit.rank == np.count_nonzero(lengths(fit.z)):  # Otherwise the missing directions spoil the tests.
        retries = (instrumental(steps, change, weights, signals, length) for length in others)
        fits = [fit, *(other for other in retries if other is not None and other.rank >= fit.rank)]
        found |= symptoms.misfit_pattern(fits, steps.z, signals.external, signals.external is not signals.u)
    return _Trial(steps, fit, change, reference, skipped, found, glitch)


def _fit_steps(log: Log, steps: Steps, rule: str) -> tuple[Regression, np.ndarray, float]:
    """Least squares on single steps, without those in which a missing row may hide a change of input."""
    n, h, usable = log.x.shape[1], log.h, steps.usable
    weights = _step_weights(log, steps)
    kept, long = usable, np.zeros_like(usable)
    if rule in ("held", "linear") and usable.any():
        long = usable & (h > 1.2 * log.per_run(h, lambda run: np.quantile(run, 0.1)))
        hidden = (h > 1.45 * log.per_run(h, _usual_step)) & np.any(log.u[1:] != log.u[:-1], 1)
        if np.count_nonzero(usable & ~hidden) >= max(2 * len(steps.scale), usable.sum() / 5):
            kept = usable & ~hidden
    for _ in range(12):
        fit = least_squares(steps.z, steps.change[:, :n], weights * kept, steps.causes(n))
        if fit.rank == 0:
            return fit, steps.change[:, :n], 0.0
        change, reference = even_out(steps, n, kept, fit.z, fit.compress)
        if change is not steps.change:
            fit = refit(fit, steps.z, change)
        if not (long & kept).any() or fit.misfit.max() < 1e-11 or fit.used < 2 * fit.rank:
            break
        # A gap can also hide a pulse, or be no longer than the clock's jitter. Then only its residual shows it.
        errors = symptoms.step_errors(fit.residual)
        outliers = long & (errors > 6 * np.median(errors[fit.weights > 0]))
        if not outliers.any():
            break
        kept = kept & ~outliers
    return fit, change, reference


def _usual_step(h: np.ndarray) -> float:
    """The step of the grid that the samples lie on, or else the median."""
    short, middle = np.quantile(h, [0.1, 0.5])
    return short if np.mean(np.abs(h / short - 1) < 0.05) > 0.25 else middle


def _run_weights(log: Log, fit: Regression) -> np.ndarray:
    """The fit's weights, with those of a noisier run lowered."""
    if log.h.all() or not fit.residual.any():
        return fit.weights
    squares = symptoms.step_errors(fit.residual) ** 2
    typical = np.median(squares[fit.weights > 0])
    # A short run's own level is uncertain, so it is drawn towards the typical one.
    level = log.per_run(squares, lambda run: (run.sum() + 20 * typical) / (np.count_nonzero(run) + 20))
    return ratio(fit.weights, np.sqrt(level))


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
    x, u, broken = log.x[:-1], log.u[:-1], ~steps.usable
    if lag:
        x = np.roll(x, lag, 0)
        broken = np.convolve(np.append(True, broken[1:]), np.ones(lag + 1))[: len(x)] > 0
    return Signals(x, u, u, broken, steps.causes(x.shape[1]))


def _instrumental(
    log: Log, steps: Steps, change: np.ndarray, weights: np.ndarray, signals: Signals
) -> tuple[Regression | None, Signals]:
    """Fit as in open loop, and again if the residuals show that noise was fed back."""
    fit = best_window(steps, change, weights, signals)
    # The first fit is biased under feedback, and that bias leaks into the first estimate of the feedback.
    for again in False, True:
        if fit is None:
            break
        external = without_fed_back_noise(log, change - steps.z @ solve_rows(fit.z, fit.change).T, weights)
        if external is None:
            break
        length, rank, signals = fit.length, fit.rank, signals._replace(external=external)
        del fit
        # Taking the feedback out adds no excitation, so any rank that it adds is noise.
        fit = instrumental(steps, change, weights, signals, length, rank) if again else None
        if fit is None or fit.rank < rank:
            fit = best_window(steps, change, weights, signals, rank)
    return fit, signals
