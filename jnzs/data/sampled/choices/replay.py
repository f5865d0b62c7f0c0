"""Simulate the fitted plant under the logged inputs, on rows that its fit did not use."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jnzs.data.evidence import Replay
from jnzs.data.sampled.backend import Table, Values, lengths, ratio
from jnzs.data.sampled.choices.trial import Trial, has_enough_windows
from jnzs.data.sampled.estimate import Estimate, estimate
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.plan import PLAIN
from jnzs.data.sampled.regression import vagueness
from jnzs.data.sampled.steps import as_steps
from jnzs.data.sampled.trapezoid import excess, is_lift_of, lift

_HELD_OUT = 1 / 4  # The share of the longest run that is left out of the fit, at its end.
_FEWEST_STEPS = 200  # A shorter run is simulated with the fit to all of it.
_MOST_STEPS = 2**15  # Of a longer run, only the end is simulated.
_VAGUER = np.log(4)  # Rows are held out only if the rest leaves the variances within this factor.
_LIVELY = 0.3  # And only if each state varies in them by at least this share of its variation over the run.
_POINTS = 1024  # Of the simulation that is kept: as many as a plot can show.
_STEP_LENGTHS = 64  # Uneven steps are simulated as the nearest of so many lengths.
_RESTARTS = 8  # A plant that does not forget its state restarts from the measured one at least so often.
_SHORT_HORIZON = 16  # Steps.
_POOR_FIT = 0.25  # Below this, a state does not follow from the inputs.
_FAIR_FIT = 0.7  # From this on, a state that moves in stairs only has a coarse sensor.
_STAIR = 0.15  # A sensor's resolution is less than this share of its range; an input's levels differ by more.


class _Recursion(NamedTuple):
    """x⁺ = flows[kind] x + forcing, for each step of a run, in the scaled units of `Steps`."""

    flows: Float[Values, "kinds n n"]
    kind: Int[np.ndarray, " steps"]
    forcing: Float[Values, "steps n"]
    growth: float  # The rate, per step, of the mode that decays least.


class Validation(NamedTuple):
    replay: Replay | None
    follows: bool  # Whether the simulation follows most of the states.
    swapped: bool  # Whether the states look like inputs.


def validate(log: Log, trial: Trial) -> Validation:
    """Simulate the longest run, and judge whether the states follow from the inputs at all."""
    run = log.longest_run
    run = slice(max(run.start, run.stop - _MOST_STEPS), run.stop)
    rows = slice(run.start, run.stop + 1)
    x = trial.found.steps.x[rows]
    found, border = _fit_without_the_end(log, trial, run) if trial.exciting else (trial.found, None)
    recursion = _as_recursion(found, run) if trial.exciting and found.steps.weights[run].any() else None
    if recursion is None:
        return Validation(
            replay=None, follows=True, swapped=bool(_is_staircase(x).any()) or _is_rougher(x, log.u[rows])
        )

    count = len(x) - 1
    row = np.arange(count + 1)
    horizon = 0 if recursion.growth * count < -1 / 2 else max(int(1 / max(recursion.growth, _RESTARTS / count)), 1)
    pauses = np.append(True, log.h[run] > _SHORT_HORIZON * np.median(log.h[run]))
    restarts = pauses | (row == border) | (row % (horizon or len(row)) == 0)
    simulated = _simulate(recursion, x, restarts)
    held_out = row >= (border or len(row))
    judged = held_out if border else ~held_out
    fit = simulation_fit(x[judged], simulated[judged])

    # Disturbances can carry the state far from a sound simulation, but then it still forecasts the near future.
    best = np.maximum(simulation_fit(x, simulated), _fit_beneath_noise(x, simulated))
    if np.any(best < _POOR_FIT):
        best = np.maximum(best, _forecast_skill(recursion, x, restarts | (row % _SHORT_HORIZON == 0)))

    shown = np.rint(np.linspace(0, count, _POINTS)).astype(int)
    measured = log.x[rows][shown]
    replay = Replay(
        t=log.t[rows][shown],
        measured=measured,
        simulated=measured + (simulated - x)[shown] * found.steps.scale[: x.shape[1]],
        held_out=held_out[shown] * 1.0,
        fit=fit,
        restart=np.asarray(horizon * np.median(log.h[run])),
    )
    return Validation(
        replay=replay,
        follows=bool(np.mean(best < _POOR_FIT) < 1 / 2),
        swapped=bool(np.any(_is_staircase(x) & (best < _FAIR_FIT))),
    )


def simulation_fit(measured: Table, simulated: Table) -> Float[Values, " n"]:
    """1 − ‖measured − simulated‖ / ‖measured − mean‖, per signal."""
    return 1 - ratio(lengths(measured - simulated), lengths(measured - measured.mean(0)))


def trend(found: Estimate, run: slice, degree: int) -> Float[Values, "degree+1 n"]:
    """The coefficients of the polynomial in the phase that best explains what the plant leaves of each Δx, per time."""
    steps = found.steps
    weights = steps.weights[run, None]
    powers = np.polynomial.polynomial.polyvander(steps.phase[run], degree) * steps.duration[run, None]
    return np.linalg.lstsq(powers * weights, (steps.change[run] - steps.z[run] @ found.fit.plant.T) * weights)[0]


def _fit_without_the_end(log: Log, trial: Trial, run: slice) -> tuple[Estimate, int | None]:
    """The fit that has not seen the end of the run, and the row of the run at which that end begins."""
    count = run.stop - run.start
    border = count - int(count * _HELD_OUT)
    x = log.x[run]
    if count < _FEWEST_STEPS or np.any(x[border:].std(0) < _LIVELY * x.std(0)):
        return trial.found, None
    steps = as_steps(log, trial.plan)
    weights = steps.weights.copy()
    weights[run.start + border : run.stop] = 0
    steps = steps._replace(weights=weights)
    if trial.plan.window == PLAIN or has_enough_windows(steps, trial.plan.window):
        found = estimate(steps, trial.plan)
        if len(found.fit.z) == trial.rank and (
            trial.exact or vagueness(found.fit) < vagueness(trial.found.fit) + _VAGUER
        ):
            return found, border
    return trial.found, None


def _as_recursion(found: Estimate, run: slice) -> _Recursion | None:
    """Solve G(h) Δx = A h (x + Δx/2) + B ∫u + c h for Δx. None if no plant gives the fit."""
    steps = found.steps
    n, size = found.fit.plant.shape
    offsets = trend(found, run, steps.trends - 1) if steps.trends else np.zeros((1, n))
    fit = np.hstack([found.fit.plant, offsets.T])
    plant = lift(fit, found.step)
    if not is_lift_of(plant, fit, found.step):
        return None
    A, B, offsets = np.hsplit(plant, [n, size])
    duration = steps.duration[run]
    powers = np.polynomial.polynomial.polyvander(steps.phase[run], offsets.shape[1] - 1)
    forcing = np.asarray(steps.z[run, n:] @ B.T + duration[:, None] * powers @ offsets.T)

    nearest = np.rint(_STEP_LENGTHS * duration / np.quantile(duration, 0.9))
    _, first, kind = np.unique(nearest, return_index=True, return_inverse=True)
    h = duration[first]
    discrete = not steps.smooth and not steps.h.any()
    left = np.eye(n) + (0 * h[:, None, None] if discrete else A @ (excess(A, h) - h[:, None, None] * np.eye(n) / 2))
    gains = np.linalg.inv(left)
    flows = np.eye(n) + gains @ A * h[:, None, None]
    for k, gain in enumerate(gains):
        forcing[kind == k] = forcing[kind == k] @ gain.T * (h[k] / duration[kind == k, None])
    radius = np.abs(np.linalg.eigvals(flows[np.bincount(kind).argmax()])).max()
    return _Recursion(flows=flows, kind=kind, forcing=forcing, growth=float(np.log(max(radius, np.finfo(float).tiny))))


def _simulate(recursion: _Recursion, x: Table, restarts: Bool[Values, " rows"]) -> Table:
    simulated = np.array(x)
    flows = list(recursion.flows)
    for k in np.flatnonzero(~restarts[1:]).tolist():
        simulated[k + 1] = flows[recursion.kind[k]] @ simulated[k] + recursion.forcing[k]
    return simulated


def _forecast_skill(recursion: _Recursion, x: Table, restarts: Bool[Values, " rows"]) -> Float[Values, " n"]:
    """The share by which knowing the inputs cuts the error of a forecast from the last restart."""
    blind = recursion._replace(forcing=np.broadcast_to(recursion.forcing.mean(0), recursion.forcing.shape))
    informed, uninformed = (lengths(x - _simulate(each, x, restarts)) for each in (recursion, blind))
    return 1 - ratio(informed, uninformed)


def _fit_beneath_noise(measured: Table, simulated: Table) -> Float[Values, " n"]:
    """The simulation fit from products of neighbouring samples, to which white sensor noise adds nothing."""
    error, signal = (np.sum(v[1:] * v[:-1], 0) for v in (measured - simulated, measured - measured.mean(0)))
    resolved = signal > lengths(measured - measured.mean(0)) ** 2 * 5 / np.sqrt(len(measured))
    return np.where(resolved, 1 - np.sqrt(ratio(np.maximum(error, 0), signal)), 0)


def _is_staircase(x: Table) -> Bool[Values, " n"]:
    """Whether a signal mostly stands still and then leaps, as an input does and no state can."""
    moves = np.abs(np.diff(x, axis=0))
    count = np.count_nonzero(moves, 0)
    return (count > 0) & (count <= len(moves) / 2) & (ratio(moves.sum(0), count) > _STAIR * np.ptp(x, axis=0))


def _is_rougher(x: Table, u: Table) -> bool:
    """Whether every state moves twice as fast as every input, whereas a plant smooths what drives it."""
    states, inputs = (ratio(lengths(np.diff(v, axis=0)), lengths(v - v.mean(0))) for v in (x, u))
    # Noisy states are also rougher than inputs that only die away.
    lively = np.all(u[len(u) // 2 :].std(0) > _LIVELY * u.std(0))
    return bool(len(x) > _FEWEST_STEPS / 4 and lively and states.min() > 2 * inputs.max() > 0)
