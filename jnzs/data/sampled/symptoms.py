"""Signs that a log does not come from a linear plant, or cannot pin one down."""

import enum
from collections.abc import Iterable

import numpy as np

from jnzs.data.sampled.quadrature import solve_rows
from jnzs.data.sampled.regression import Regression, lengths, ratio, windows

_SIGNIFICANT = 5.5  # Standard deviations. Hundreds of scores are looked at, and a sound log must pass them all.
_ROUNDING = 1e-7  # A smaller misfit is not worth explaining.
_LAGS = 1, 2, 3, 5  # In samples. Longer delays show in longer windows.
WINDOWS = 2**13  # More add little power to the tests.


class Symptom(enum.IntFlag):
    OFFSET = enum.auto()
    DELAY = enum.auto()
    SATURATION = enum.auto()
    NONLINEAR = enum.auto()
    MEMORY = enum.auto()
    GLITCH = enum.auto()
    COARSE = enum.auto()
    SHORT = enum.auto()
    HOLD = enum.auto()


ADVICE = {
    Symptom.OFFSET: (
        "The log does not look like a linear system: a constant term is left over, as from a sensor offset or an "
        "operating point away from zero. Subtract the equilibrium values from the states and inputs."
    ),
    Symptom.DELAY: (
        "The log does not look like a linear system without delay: the states follow the inputs late or early. "
        "Shift the input columns, check hold, or log the actuators' own states."
    ),
    Symptom.SATURATION: (
        "The log does not look like a linear system: the response is not proportional to the input, as with "
        "saturation or a dead zone. Change the amplitude, or log the input that the actuator really applied."
    ),
    Symptom.NONLINEAR: (
        "The log does not look like a linear system: the misfit follows a nonlinear function of the states. "
        "Stay closer to the operating point, and check that no sensor saturates."
    ),
    Symptom.MEMORY: (
        "The log does not look like a linear system with white noise: the misfit is correlated over time, as with a "
        "state that is not logged, a delay, a drift or filtered sensors. The standard errors may be too small."
    ),
    Symptom.GLITCH: (
        "The step from row {row} (counting from 0, through all runs) fits far worse than the rest, as after a sensor "
        "glitch or a reset. Delete the bad rows, or split the log into runs there."
    ),
    Symptom.COARSE: (
        "The plant's fastest mode is barely resolved by the samples, so it may be aliased. Sample faster, or design "
        "in discrete time."
    ),
    Symptom.SHORT: (
        "The log is too short to tell noise from signal, so the fit is plain least squares, which noise biases. "
        "Record for longer."
    ),
    Symptom.HOLD: (
        "The inputs vary slowly, and the log does not show whether they were held between samples. Say which with "
        'hold="held" or hold="smooth".'
    ),
}


def misfit_pattern(fits: Iterable[Regression], z: np.ndarray, external: np.ndarray, fed_back: bool) -> Symptom:
    """The best explanation of the residuals, if any is significant. These are score tests for left-out regressors.

    `z` and `external` have a row per step. The fits differ in their windows: a delay shows best in short ones, and
    an offset in long ones.
    """
    fits = [fit for fit in fits if fit.misfit.max() > _ROUNDING and fit.used > 2 * fit.rank + 10]
    if not fits:
        return Symptom(0)
    u = ratio(external, np.maximum(external.max(0), -external.min(0)))
    earlier = np.pad(u, ((max(_LAGS), 0), (0, 0)), "edge")
    features = np.hstack([u * u, u * u * u, *(u - earlier[max(_LAGS) - lag : -lag] for lag in _LAGS)])
    tested = [_scores(fit, z, features) for fit in fits]
    scores = {symptom: max(each[symptom] for each in tested) for symptom in tested[0]}
    if fed_back:  # The error in the estimated feedback leaves a little noise in the inputs, which acts as a delay.
        scores[Symptom.DELAY] /= 1.5
    memory = scores.pop(Symptom.MEMORY)
    # The squares of the signals have a mean, so an offset shows in them too; the simpler cause goes first.
    top = max(scores.values())
    if top > _SIGNIFICANT:
        return next(symptom for symptom, score in scores.items() if score > 0.9 * top)
    return Symptom.MEMORY if memory > _SIGNIFICANT else Symptom(0)


def _scores(fit: Regression, z: np.ndarray, features: np.ndarray) -> dict[Symptom, float]:
    """The candidates are built from instruments, which the noise cannot reach."""
    n, m = fit.residual.shape[1], fit.z.shape[1] - fit.residual.shape[1]
    rows = np.flatnonzero(np.arange(len(fit.weights)) // 256 % max(1, len(fit.weights) // WINDOWS) == 0)
    weights, basis, residual = fit.weights[rows, None], fit.basis[rows], fit.residual[rows][:, fit.misfit > _ROUNDING]
    z, features = (windows(v, fit.length)[rows] * weights for v in (z, features))
    predicted = ratio(basis @ fit.z, weights)
    x, u = np.hsplit(ratio(predicted, np.abs(predicted).max(0)), [n])
    i, j = np.triu_indices(n) if n <= 12 else np.diag_indices(n)
    candidates = {
        Symptom.OFFSET: weights,
        Symptom.DELAY: features[:, 2 * m :],
        Symptom.SATURATION: np.hstack([features[:, : 2 * m], u * u * u * weights]),
        Symptom.NONLINEAR: np.hstack([x[:, i] * x[:, j], x * x * x]) * weights,
    }
    coarse = fit.misfit[fit.misfit > _ROUNDING] > 1e-3
    inverse, scores = solve_rows(basis.T @ z, np.eye(fit.rank)), {}
    for symptom, columns in candidates.items():
        free = columns - basis @ (inverse @ (z.T @ columns))
        scores[symptom] = _score(free * (lengths(free) > 1e-7 * lengths(columns)), residual, coarse)
    scores[Symptom.OFFSET] *= 1.2  # It has only one score per state, so less is significant.
    # White noise is shared by neighbouring windows only.
    products = residual[2:] * residual[:-2]
    memory = ratio(products.sum(0), 1.25 * lengths(products))
    material = np.abs(products.sum(0)) > 0.1 * lengths(residual) ** 2
    return scores | {Symptom.MEMORY: float(np.abs(memory * material).max())}


def _score(columns: np.ndarray, residual: np.ndarray, coarse: np.ndarray) -> float:
    """The largest correlation of a column with a state's residual, in standard deviations.

    The variance allows for noise of varying size, but then a misfit that is confined to a few windows excuses
    itself. So for the `coarse` states, whose misfit is more than rounding, that allowance has a limit.
    """
    total, count = columns.T @ residual, len(columns)
    varying, steady = [], []
    for lag in range(3):
        left, right = (v[lag:] * v[: count - lag] for v in (columns, residual))
        varying.append(left.T @ right - total**2 / count)
        steady.append(np.outer(left.sum(0), right.mean(0)))
    free, limit = (
        np.maximum(own + 2 * near + 2 * np.maximum(far, 0), 0.5 * np.abs(own)) for own, near, far in (varying, steady)
    )
    return float(np.abs(ratio(total, np.sqrt(np.where(coarse, np.minimum(free, 3 * limit), free)))).max())


def glitch(fit: Regression) -> int | None:
    """The step whose residual dwarfs the others', in a fit of single steps."""
    if fit.misfit.max() < _ROUNDING or fit.used < 4 * fit.rank + 20:
        return None
    sizes = step_errors(fit.residual)
    worst = int(sizes.argmax())
    return worst if sizes[worst] > 8 * np.quantile(sizes[fit.weights > 0], 0.98) else None


def step_errors(residual: np.ndarray) -> np.ndarray:
    """The length of each row of `residual`, once the columns have unit length."""
    size = lengths(residual)
    return np.sqrt(np.einsum("ki,ki,i->k", residual, residual, ratio(np.ones(len(size)), size**2)))


def has_idle_input(fit: Regression, variances: np.ndarray) -> bool:
    """Whether an input nearly repeats other signals, while the little that is its own has no clear effect.

    That is how pure feedback, or a copied input, looks once rounding or noise has made the rank full.
    """
    n = fit.residual.shape[1]
    inverse = solve_rows(fit.z, np.eye(fit.rank))
    own = ratio(np.ones(fit.rank), lengths(inverse) * lengths(fit.z))
    floor = 100 * np.finfo(float).eps * np.outer(lengths(fit.change), lengths(inverse))
    clarity = ratio(np.abs(solve_rows(fit.z, fit.change)), np.sqrt(variances) + floor).max(0)
    return bool(((own < 0.1) & (clarity < _SIGNIFICANT))[n:].any())
