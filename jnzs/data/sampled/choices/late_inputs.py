"""Find inputs that were logged a row late, by a loop that records the state after the step with the step's input."""

import numpy as np

from jnzs.data.evidence import Hold
from jnzs.data.sampled.backend import lengths, ratio
from jnzs.data.sampled.choices.trial import ROUNDING, Trial, advantage, attempt
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.regression import SIGNIFICANT
from jnzs.data.sampled.windows import single_steps

_TOLERANCE = 1 / 4  # Of a share that should be 0 or 1. An input that is linear between its samples gives ½.


def choose_late_inputs(log: Log, trial: Trial, window: int | None) -> Trial:
    """The trial with a delay of minus one sample, if the next row's input is the one that acts in each step."""
    if trial.explained or not trial.exciting or trial.plan.hold is not Hold.HELD:
        return trial
    share, error = _share_of_move(trial)
    if share < max(1 - _TOLERANCE, SIGNIFICANT * error):
        return trial
    sample = np.median(log.h[log.usable])
    late = attempt(log, trial.plan._replace(delay=np.full(log.u.shape[1], -sample)), window)
    if not late.exciting or advantage(late, trial) <= 0:
        return trial
    # Feedback too ties a step's residual to the next input, but then the residuals still follow it.
    return late if abs(_share_of_move(late)[0]) < _TOLERANCE else trial


def _share_of_move(trial: Trial) -> tuple[float, float]:
    """The α for which α B (u(k + 1) − u(k)) h best explains the residual of step k, and its standard error."""
    steps = trial.found.steps
    plant = trial.found.fit.plant
    windows = single_steps(steps)
    residual = windows.sum(steps.change - steps.z @ plant.T)
    effect = windows.sum(np.diff(steps.u, axis=0) * steps.duration[:, None] @ plant[:, len(plant) :].T)
    # Each state's residual is scaled to unit variance.
    weights = ratio(np.sqrt(windows.used), lengths(residual) + ROUNDING * lengths(windows.sum(steps.change)))
    information = np.sum((effect * weights) ** 2) + np.finfo(float).tiny
    return float(np.sum(effect * residual * weights**2) / information), float(information**-0.5)
