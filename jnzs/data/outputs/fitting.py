"""From a scaled log to its model: choose on a sample, refine on every row, and fill the gaps."""

from typing import NamedTuple

import numpy as np

from jnzs.data.outputs.prediction_error import MAX_STEPS, Fitted, evaluate, refine
from jnzs.data.outputs.predictor import radius, whitening
from jnzs.data.outputs.realisation import balanced
from jnzs.data.outputs.selection import select, with_drift
from jnzs.data.outputs.stretch import SAMPLE_ROWS, Stretch, count_rows, delayed, sample
from jnzs.data.outputs.subspace import candidate_states, least_innovation, regression, subspace_model
from jnzs.data.outputs.validation import simulation_errors

_STEPS_ON_A_LONG_LOG = 2  # From a sample's optimum, one Gauss–Newton step is nearly as good as the noise allows.
_FILLING_PASSES = 6  # Each settles one more row of a gap.
_DITHER = 1e-3  # Relative to an output's standard deviation: the noise of a very good sensor.
_EXACT = 1e-5  # The simulation error of a model that explains its log but for the rounding in a text file.


class Estimate(NamedTuple):
    fitted: Fitted
    delay: tuple[int, ...]  # Per input, in samples.
    stretches: list[Stretch]  # With the delayed inputs, and with the model's predictions in the gaps.


def estimate(stretches: list[Stretch], orders: range, delay: tuple[int, ...] | None) -> Estimate:
    """The best model of these orders and this delay. None leaves the delay open.

    Without noise, a predictor of huge gain can differentiate the outputs and predict them well with the wrong model.
    So the choice on such a log is made with a little noise added, unless some model turns out to be exact.
    """
    if least_innovation(regression(sample(stretches))) > _DITHER:
        return _estimate(stretches, orders, delay)
    rng = np.random.default_rng(0)
    dithered = [part._replace(y=part.y + _DITHER * rng.standard_normal(part.y.shape)) for part in stretches]
    rough = _estimate(dithered, orders, delay)
    return _exact(delayed(stretches, rough.delay), orders, rough.delay) or rough


def _exact(felt: list[Stretch], orders: range, delay: tuple[int, ...]) -> Estimate | None:
    """The smallest subspace model that simulates the log exactly, if there is one."""
    some = sample(felt)
    data = regression(some, orders.start)
    states = candidate_states(data, data.lags, simulated=False)
    for model in filter(None, (subspace_model(data, states, order) for order in orders)):
        fitted = evaluate(model, some)
        errors = np.concatenate(simulation_errors(fitted, some))[np.concatenate([part.known for part in some])]
        if np.sqrt(np.mean(errors**2)) < _EXACT:
            return _finished(*_on_all_rows(fitted, felt, steps=0), delay)
    return None


def _estimate(stretches: list[Stretch], orders: range, delay: tuple[int, ...] | None) -> Estimate:
    chosen = select(sample(stretches), orders, delay)
    fitted, felt = _on_all_rows(chosen.fitted, with_drift(delayed(stretches, chosen.delay), chosen.drifting))
    if _has_gaps(felt) and chosen.order > orders.start:
        # The first guess of the missing rows looks like noise, on which a model may have spent states.
        again = select(sample(felt), range(orders.start, chosen.order + 1), (0,) * len(chosen.delay))
        if again.order < chosen.order:
            fitted, felt = _on_all_rows(again.fitted, with_drift(felt, again.drifting))
    return _finished(fitted, felt, chosen.delay)


def _finished(fitted: Fitted, felt: list[Stretch], delay: tuple[int, ...]) -> Estimate:
    fitted = evaluate(balanced(fitted.model), felt, whitening(fitted.covariance))
    return Estimate(fitted=fitted, delay=delay, stretches=felt)


def _has_gaps(stretches: list[Stretch]) -> bool:
    return not all(part.known.all() for part in stretches)


def _on_all_rows(fitted: Fitted, stretches: list[Stretch], steps: int = MAX_STEPS) -> tuple[Fitted, list[Stretch]]:
    """Refine a sample's model on the whole log, and fill the log's gaps with the model's own predictions."""
    long = count_rows(stretches) > SAMPLE_ROWS
    fitted = refine(fitted, stretches, min(steps, _STEPS_ON_A_LONG_LOG) if long else 0)
    for _ in range(_FILLING_PASSES if _has_gaps(stretches) else 0):
        stretches = [
            part._replace(y=np.where(part.known, part.y, part.y - own.error))
            for part, own in zip(stretches, fitted.predictions, strict=True)
        ]
        fitted = refine(fitted, stretches, 0 if long else steps, stable=radius(fitted.model.A) < 1)
    return fitted, stretches
