"""Find the samples that a sensor or a logger got badly wrong."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jnzs.data.sampled.backend import Table, Values, ratio
from jnzs.data.sampled.choices.trial import with_likelier_weights
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.plan import Plan
from jnzs.data.sampled.regression import plain_fit
from jnzs.data.sampled.steps import Steps, as_steps

_LONGEST = 5  # The most samples in a row that count as one spike.
_TYPICAL = 0.9  # The quantile that stands for a signal's usual size, however large its rare values.
_OUTLIER = 5  # So many times that quantile: eight standard deviations of Gaussian noise.
_MODEL_ERROR = 0.03  # The share of a step that this rough fit may miss, from the hold or an uneven clock.
_RETURN = 0.25  # The step out of a spike undoes at least this share of the step into it, and at most its reciprocal.
_ROUNDS = 3
_STEPS_PER_UNKNOWN = 5  # A shorter log cannot show what is usual.
_MOST_SAMPLED = 2**14  # Rows, for a quantile or a rough fit.
_CLOSE_ENOUGH = 2  # A line may stand in for a sample if it misses sound ones by at most so many times the noise.


class Spikes(NamedTuple):
    rows: Bool[Values, " rows"]
    bridge: bool  # Whether the line between their neighbours can stand in for them.


def find_spikes(log: Log, plan: Plan) -> Spikes:
    """A spike is a step that no plant explains, followed within a few samples by one that undoes it.

    A spike would pull a fit towards itself, so the first fit leaves out every step that is far larger than most.
    """
    found = Spikes(rows=np.zeros(len(log.x), bool), bridge=False)
    steps = as_steps(log, plan)
    if np.count_nonzero(steps.weights) < _STEPS_PER_UNKNOWN * (len(steps.scale) + len(steps.centre)):
        return found
    inputs = _lone_extremes(steps.u)
    suspect = _exceeds_usual(steps.change, _quantum(steps.change)).any(1) | inputs[:-1] | inputs[1:]
    suspect = np.convolve(suspect, np.ones(_LONGEST))[: len(suspect)] > 0 if suspect.any() else suspect
    for _ in range(_ROUNDS):
        residual = _residual(steps, suspect)
        floor = np.maximum(_quantum(steps.change), _MODEL_ERROR * np.abs(steps.change))
        errors = residual * (_exceeds_usual(residual, floor) & (steps.weights > 0)[:, None])
        wrong_inputs = inputs & np.append(errors.any(1), False)
        rows = _excursions(errors, steps.change, log) | wrong_inputs
        touched = rows[:-1] | rows[1:]
        if np.array_equal(touched, suspect):
            break
        suspect = touched
    if not rows.any():
        return found
    return Spikes(rows=rows, bridge=not wrong_inputs.any() and _can_bridge(steps, residual))


def has_outliers(residual: Table) -> bool:
    """A quick test that is passed by a log with neither spikes nor jumps."""
    middle = np.median(residual[:: 1 + len(residual) // _MOST_SAMPLED], 0)
    reach = np.maximum(residual.max(0) - middle, middle - residual.min(0))
    return bool(np.any(reach > _OUTLIER * _usual(residual[:_MOST_SAMPLED] - middle)))


def _residual(steps: Steps, suspect: Bool[Values, " steps"]) -> Float[Values, "steps n"]:
    """Every step's residual from the fit to those that are not suspect, less the constant of its run."""
    trusted = with_likelier_weights(steps._replace(weights=steps.weights * ~suspect))
    fit = plain_fit(trusted.first(_MOST_SAMPLED))
    if len(fit.z) < len(steps.scale):
        fit = plain_fit(trusted)
    residual = steps.change - steps.z @ fit.plant.T
    if steps.trends:
        shares = trusted.weights**2 * steps.duration
        totals = np.stack([np.bincount(steps.group, shares * column) for column in (steps.duration, *residual.T)], 1)
        residual -= ratio(totals[:, 1:], totals[:, :1])[steps.group] * steps.duration[:, None]
    return residual


def _usual(values: Table) -> Float[Values, " columns"]:
    return np.quantile(np.abs(values[:: 1 + len(values) // _MOST_SAMPLED]), _TYPICAL, axis=0)


def _quantum(change: Table) -> Float[Values, " n"]:
    """The resolution of each sensor that often repeats a reading, and zero for the others."""
    sizes = np.abs(change[:_MOST_SAMPLED])
    smallest = np.min(sizes, 0, initial=np.inf, where=sizes > 0)
    return np.where((np.mean(sizes == 0, 0) > 1 - _TYPICAL) & np.isfinite(smallest), smallest, 0)


def _exceeds_usual(values: Table, floor: Table) -> Bool[Values, "rows columns"]:
    return np.abs(values) > _OUTLIER * np.maximum(_usual(values), floor)


def _lone_extremes(u: Float[Values, "rows m"]) -> Bool[Values, " rows"]:
    """The rows in which an input lies far outside the range of nearly all its values."""
    low, high = np.quantile(u[:: 1 + len(u) // _MOST_SAMPLED], [0.01, 0.99], axis=0)
    return np.any((high > low) & (np.abs(u - (low + high) / 2) > _OUTLIER * (high - low) / 2), 1)


def _excursions(errors: Table, change: Table, log: Log) -> Bool[Values, " rows"]:
    """The rows between a step with an error and a later one with the opposite error, or the end of their run."""
    rows = np.zeros(len(log.x), bool)
    # An error that the signal itself does not show comes from the model, as when a pulse of input acts late.
    errors = errors * (errors * change > errors**2 / 4)
    for column, moves in zip(errors.T, change.T, strict=True):
        done = -1
        for first in np.flatnonzero(column):
            if first <= done:
                continue
            start, stop = log.bounds[log.run[first] : log.run[first] + 2]
            undone = -column[first + 1 : min(first + 1 + _LONGEST, stop - 1)] / column[first]
            returns = np.flatnonzero((undone > _RETURN) & (undone < 1 / _RETURN))
            if returns.size:
                done = first + 1 + returns[0]
                rows[first + 1 : done + 1] = True
            elif abs(column[first]) < abs(moves[first]) / 2:
                continue  # With no return to confirm it, a spike must be most of its step.
            elif first == start and not undone.any():
                rows[start] = True
            elif first == stop - 2 and not column[first - 1]:
                rows[stop - 1] = True
    return rows


def _can_bridge(steps: Steps, residual: Table) -> bool:
    """Whether the noise hides the error of a line across one sample. Dropping the sample would cost whole windows."""
    return bool(np.all(_usual(np.diff(steps.change, axis=0)) / 2 <= _CLOSE_ENOUGH * _usual(residual)))
