"""Make every choice that the options leave open, and report on the result."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.data.advice import Symptom
from jnzs.data.evidence import Hold, Replay, Report
from jnzs.data.sampled.backend import Values, lengths
from jnzs.data.sampled.choices.delay import choose_delay
from jnzs.data.sampled.choices.hold import choose_hold, has_slow_inputs
from jnzs.data.sampled.choices.late_inputs import choose_late_inputs
from jnzs.data.sampled.choices.replay import trend, validate
from jnzs.data.sampled.choices.spikes import Spikes, find_spikes, has_outliers
from jnzs.data.sampled.choices.symptoms import find_jump, misfit_symptoms
from jnzs.data.sampled.choices.trends import choose_drift, first_offsets, with_supported_offsets
from jnzs.data.sampled.choices.trial import Trial, attempt
from jnzs.data.sampled.estimate import estimate
from jnzs.data.sampled.log import Log, nearest_rows, set_aside
from jnzs.data.sampled.options import Options
from jnzs.data.sampled.plan import first_plan
from jnzs.data.sampled.regression import SIGNIFICANT, variances
from jnzs.data.sampled.reports import describe
from jnzs.data.sampled.steps import as_steps

_SAME_NOISE = 1.25  # A residual that is so many times larger shows that something has changed.


class Choice(NamedTuple):
    spikes: Spikes
    trial: Trial
    report: Report
    replay: Replay | None


def choose(log: Log, options: Options, simulate: bool = True) -> Choice:
    """Each fault is looked for once those that would hide it are dealt with: the crudest first."""
    plan = first_plan(log, options)
    if options.spikes is None:
        spikes = find_spikes(log, plan._replace(hold=Hold.LINEAR if plan.hold is Hold.SMOOTH else plan.hold))
        # The error of a wrong hold can look like a spike.
        if options.hold is None and spikes.rows.any() and has_slow_inputs(log):
            spikes = spikes._replace(rows=spikes.rows & find_spikes(log, plan._replace(hold=Hold.LINEAR)).rows)
    else:
        spikes = Spikes(rows=nearest_rows(log, options.spikes), bridge=False)
    if spikes.rows.any():
        log = set_aside(log, *spikes)
    if options.offsets is None:
        plan = plan._replace(offsets=first_offsets(log, plan))

    trial, symptoms = _best_trial(log, attempt(log, plan, options.window), options)
    symptoms |= Symptom.SHORT if trial.short else Symptom(0)
    misfits = _misfits(trial, options)
    replay, follows, swapped = validate(log, trial) if simulate else (None, True, False)
    # Strong disturbances spoil the simulation of a sound plant too, but leave white residuals and clear inputs.
    sound = follows or misfits is Symptom.JUMP or (not misfits and _inputs_act(trial))
    # What else seems wrong with a log that nothing explains would only mislead.
    symptoms = symptoms | misfits if sound and not swapped else Symptom.UNEXPLAINED

    jump = find_jump(trial) or 0
    rate = _drift_rate(log, trial) if trial.plan.degree else options.drift_rate
    report = describe(log, trial.plan, trial.found, spikes.rows.sum(), rate, symptoms, jump)
    return Choice(spikes=spikes, trial=trial, report=report, replay=replay)


def follow(log: Log, options: Options, earlier: Choice) -> Choice | None:
    """A later piece of a long log, under the choices for an earlier one. None unless they fit it just as well."""
    fixed = options.spikes is not None and nearest_rows(log, options.spikes).any()
    weights = earlier.trial.found.steps.weights
    if fixed or np.ptp(weights[weights > 0]) > 0:
        return None
    plan = earlier.trial.plan._replace(weights=None, rank=None, nodes=first_plan(log, options).nodes)
    found = estimate(as_steps(log, plan), plan)
    trial = earlier.trial._replace(plan=plan, found=found)
    steps = found.steps
    if not trial.exciting or np.any(_noise(trial) > _SAME_NOISE * _noise(earlier.trial)):
        return None
    if not trial.exact and has_outliers((steps.change - steps.z @ found.fit.plant.T)[steps.weights > 0]):
        return None
    if options.drifts is not False:
        trial = choose_drift(log, trial, plan.window or None, highest=1)
    rate = _drift_rate(log, trial) if trial.plan.degree else options.drift_rate
    report = describe(log, trial.plan, trial.found, 0, rate, Symptom(0), 0)
    return Choice(spikes=Spikes(rows=np.zeros(len(log.x), bool), bridge=False), trial=trial, report=report, replay=None)


def _noise(trial: Trial) -> Float[Values, " n"]:
    """The size of a window's residual, in the log's units."""
    fit = trial.found.fit
    return lengths(fit.residual) * trial.found.steps.scale[: len(fit.plant)] / np.sqrt(fit.windows.used)


def _best_trial(log: Log, trial: Trial, options: Options) -> tuple[Trial, Symptom]:
    window = options.window
    symptoms = Symptom(0)
    if options.delay is None and (late := choose_late_inputs(log, trial, window)) is not trial:
        trial = late
        options = options._replace(hold=Hold.HELD, delay=late.plan.delay)
    if options.hold is None:
        trial, symptoms = choose_hold(log, trial, window)
    if options.delay is None:
        trial = choose_delay(log, trial, window)
    if options.drifts is not False:
        steady = trial
        trial = choose_drift(log, trial, window)
        if trial is not steady and options.delay is None:
            trial = choose_delay(log, trial, window)
    if options.offsets is None:
        trial, doubt = with_supported_offsets(log, trial, window)
        symptoms |= doubt
    return trial, symptoms & ~Symptom.HOLD if trial.exact else symptoms


def _misfits(trial: Trial, options: Options) -> Symptom:
    symptoms = misfit_symptoms(trial)
    if Symptom.DELAY in symptoms:
        # A lag that the best delay does not explain is dynamics. If no delay was looked for, that comes first.
        lingers = options.delay is None and (trial.plan.delay is not None or Symptom.HIDDEN_DYNAMICS in symptoms)
        return (symptoms | Symptom.HIDDEN_DYNAMICS) & ~(Symptom.DELAY if lingers else Symptom.HIDDEN_DYNAMICS)
    return symptoms


def _inputs_act(trial: Trial) -> bool:
    """Whether some entry of B is clearly not zero."""
    fit = trial.found.fit
    clear = fit.plant**2 > SIGNIFICANT**2 * variances(fit.z, fit.covariance())
    return bool(clear[:, len(fit.plant) :].any())


def _drift_rate(log: Log, trial: Trial) -> Float[Values, " n"]:
    """The mean rate d of each sensor's drift in the longest run. It adds −A d t to the rate of the measured state."""
    run = log.longest_run
    steps = trial.found.steps
    n = log.x.shape[1]
    slope = trend(trial.found, run, 1)[1] * 2 / log.h[run].sum()
    # Along a mode that is slower than the run is long, a drift looks like an operating point.
    left, values, right = np.linalg.svd(trial.found.fit.plant[:, :n])
    seen = values * steps.duration[run].sum() > 1
    return -right[seen].T @ (slope @ left[:, seen] / values[seen]) * steps.scale[:n]
