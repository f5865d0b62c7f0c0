"""What the inputs did between the samples."""

import numpy as np

from jnzs.data.advice import Symptom
from jnzs.data.evidence import Hold
from jnzs.data.sampled.backend import ratio, solve_rows
from jnzs.data.sampled.choices.symptoms import misfit_symptoms
from jnzs.data.sampled.choices.trial import Trial, attempt
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.regression import regress
from jnzs.data.sampled.steps import Steps
from jnzs.data.sampled.windows import triangles, with_trends

_SLOW = 0.7  # An input is slow if its second differences are at most this share of its first.
_CLEARLY_BETTER = 20.0  # In twice the log likelihood ratio.
_WORTH_A_TRIAL = 5
_QUICK_LOOK = 4096  # Steps.
_ROUNDING = 1e-12


def choose_hold(log: Log, held: Trial, window: int | None) -> tuple[Trial, Symptom]:
    """Take the inputs as held, unless another way of joining the samples explains the log clearly better."""
    if held.rank == 0 or (held.exact and held.exciting and held.plain.fit.windows.used > 2 * held.rank):
        return held, Symptom(0)
    moves = ratio(np.diff(log.u, axis=0), log.h[:, None])
    travel, bends = (np.abs(values).sum(0) for values in (moves, np.diff(moves, axis=0)))
    slow = bool(travel.any() and np.all(bends <= _SLOW * travel))
    best, lead, doubt = held, _CLEARLY_BETTER, Symptom(0)
    for hold in [Hold.SMOOTH] * slow + [Hold.LINEAR] * _ramps_fit_better(held.found.steps):
        other = attempt(log, held.plan._replace(hold=hold), window)
        gain = _advantage(other, held) if other.rank >= held.rank else -np.inf
        if hold is Hold.SMOOTH and abs(gain) < _CLEARLY_BETTER and held.exciting:
            doubt = Symptom.HOLD
        elif gain > lead and (hold is Hold.SMOOTH or not misfit_symptoms(other) & Symptom.DELAY):
            best, lead = other, gain
    return best, doubt if best is held else Symptom(0)


def _ramps_fit_better(held: Steps) -> bool:
    """A quick look at some single steps. A full fit would mistake the pull of the next input for feedback."""
    n = held.x.shape[1]
    rows = np.flatnonzero(held.weights)
    rows = rows[:: 1 + len(rows) // _QUICK_LOOK]
    if len(rows) < 2 * len(held.scale):
        return False
    weights = held.weights[rows, None]
    change = held.change[rows] * weights
    z = np.column_stack([held.z[rows], held.duration[rows]])
    ramps = z.copy()
    ramps[:, n:-1] += (held.u[rows + 1] - held.u[rows]) * held.duration[rows, None] / 2
    first, second = (
        ratio(np.linalg.norm(change - rows @ solve_rows(rows, change).T, axis=0), np.linalg.norm(change, axis=0))
        for rows in (z * weights, ramps * weights)
    )
    return bool(len(change) * np.log((first + _ROUNDING) / (second + _ROUNDING)).sum() > _WORTH_A_TRIAL)


def _advantage(one: Trial, other: Trial) -> float:
    """About twice the log likelihood ratio of two trials, on the longer of their windows and the steps of both."""
    trials = one, other
    fit = max((trial.found.fit for trial in trials), key=lambda fit: fit.windows.length)
    lacking = np.any([trial.found.steps.weights == 0 for trial in trials], 0)
    covered = triangles(lacking[:, None] * 1.0, fit.windows.length)[:, 0] == 0
    windows = with_trends(one.found.steps, fit.windows.length, fit.windows.weights * covered)
    first, second = (
        regress(windows, fit.basis, trial.found.steps.z, trial.found.steps.change).misfit + _ROUNDING
        for trial in trials
    )
    return float((windows.used - len(fit.z)) * np.log(second / first).sum())
