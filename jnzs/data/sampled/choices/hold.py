"""What the inputs did between the samples."""

import numpy as np

from jnzs.data.advice import Symptom
from jnzs.data.evidence import Hold
from jnzs.data.sampled.backend import ratio
from jnzs.data.sampled.choices.symptoms import misfit_symptoms
from jnzs.data.sampled.choices.trial import Trial, advantage, attempt, likelihood_ratio
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.regression import plain_fit
from jnzs.data.sampled.steps import Steps
from jnzs.data.sampled.windows import single_steps

_SLOW = 0.7  # An input is slow if its second differences are at most this share of its first.
_CLEARLY_BETTER = 40.0  # In twice the log likelihood ratio.
_WORTH_A_TRIAL = 10
_QUICK_LOOK = 2**14  # Steps.


def choose_hold(log: Log, held: Trial, window: int | None) -> tuple[Trial, Symptom]:
    """Take the inputs as held, unless another way of joining the samples explains the log clearly better."""
    if held.rank == 0 or (held.exact and held.exciting and held.plain.fit.windows.used > 2 * held.rank):
        return held, Symptom(0)
    best = held
    lead = _CLEARLY_BETTER
    doubt = Symptom(0)
    for hold in [Hold.SMOOTH] * has_slow_inputs(log) + [Hold.LINEAR] * _ramps_fit_better(held.found.steps):
        other = attempt(log, held.plan._replace(hold=hold), window)
        gain = advantage(other, held) if other.rank >= held.rank else -np.inf
        if hold is Hold.SMOOTH and abs(gain) < _CLEARLY_BETTER and held.exciting:
            doubt = Symptom.HOLD
        elif gain > lead and (hold is Hold.SMOOTH or not misfit_symptoms(other) & Symptom.DELAY):
            best = other
            lead = gain
        if best.explained and best is not held:
            break
    return best, doubt if best is held else Symptom(0)


def has_slow_inputs(log: Log) -> bool:
    """Whether the inputs' samples could be those of smooth signals."""
    moves = ratio(np.diff(log.u, axis=0), log.h[:, None])
    travel, bends = (np.abs(values).sum(0) for values in (moves, np.diff(moves, axis=0)))
    return bool(travel.any() and np.all(bends <= _SLOW * travel))


def _ramps_fit_better(held: Steps) -> bool:
    """A quick look at single steps. A full fit would mistake the pull of the next input for feedback."""
    held = held.first(_QUICK_LOOK)
    windows = single_steps(held)
    if windows.used < 2 * len(held.scale):
        return False
    ramps = np.array(held.z)
    ramps[:, held.x.shape[1] :] += np.diff(held.delayed(held.u), axis=0) * held.duration[:, None] / 2
    first, second = (plain_fit(held._replace(z=z, causes=z)).misfit for z in (held.z, ramps))
    return likelihood_ratio(second, first, float(windows.used)) > _WORTH_A_TRIAL
