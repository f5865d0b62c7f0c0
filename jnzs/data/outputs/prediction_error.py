"""The prediction-error method: minimise rows · log det Cov(e) over the model, which is the Gaussian likelihood.

It stays consistent when the inputs come from a controller. Ljung, "System Identification", 2nd edition, chapters 7, 10
and 13. Every entry of the matrices is a parameter; damping keeps a step from merely changing the state's basis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.data.outputs.predictor import LEAST_VARIANCE, Prediction, Predictor, accumulate, predict, radius, whitening
from jnzs.data.outputs.stretch import Stretch, count_rows

MAX_STEPS = 40
_NEGLIGIBLE = 0.1  # A fall of the criterion that is small beside the 1 that one standard error of a parameter makes.
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-12  # The rounding of the normal equations.
_MOST_DAMPING = 1e3  # Beyond this the steps are too short to matter.
_DAMPING_FACTOR = 10.0


class Fitted(NamedTuple):
    """A model, and how well it predicts a log."""

    model: Predictor
    predictions: list[Prediction]
    weight: Float[np.ndarray, "p p"]  # That of the predictions.
    covariance: Float[np.ndarray, "p p"]
    criterion: float


class _State(NamedTuple):
    fitted: Fitted
    damping: float
    fall: float  # Of the criterion in the last step.
    steps_left: int


def evaluate(model: Predictor, stretches: list[Stretch], weight: Float[np.ndarray, "p p"] | None = None) -> Fitted:
    """The criterion of a model whose F is stable."""
    identity = np.eye(len(model.C))
    weight = identity if weight is None else weight
    predictions = [predict(model, stretch, weight) for stretch in stretches]
    errors = np.concatenate([own.error[part.complete] for own, part in zip(predictions, stretches, strict=True)])
    covariance = errors.T @ errors / len(errors) + LEAST_VARIANCE * identity
    criterion = len(errors) * np.linalg.slogdet(covariance)[1]
    return Fitted(model=model, predictions=predictions, weight=weight, covariance=covariance, criterion=criterion)


def refine(
    start: Fitted, stretches: list[Stretch], max_steps: int = MAX_STEPS, to_beat: float = np.inf, stable: bool = False
) -> Fitted:
    """Levenberg–Marquardt steps, given up once the criterion falls too slowly to reach `to_beat`.

    With `stable`, no step may make the plant unstable.
    """

    def terminate(state: _State) -> bool:
        hopeless = state.fitted.criterion - state.fall * state.steps_left > to_beat
        return state.steps_left == 0 or state.fall < _NEGLIGIBLE or hopeless

    def step(state: _State) -> _State:
        fitted = state.fitted
        damping = state.damping
        H, gradient = _normal_equations(fitted, stretches)
        weight = whitening(fitted.covariance)
        ridge = np.diag(_sizes(H))
        while damping <= _MOST_DAMPING:
            model = _moved(fitted.model, np.linalg.solve(H + damping * ridge, gradient))
            if radius(model.F) < 1 and not (stable and radius(model.A) >= 1):
                trial = evaluate(model, stretches, weight)
                if (fall := fitted.criterion - trial.criterion) >= 0:
                    damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
                    return _State(fitted=trial, damping=damping, fall=fall, steps_left=state.steps_left - 1)
            damping *= _DAMPING_FACTOR
        return state._replace(fall=0.0)

    fitted = evaluate(start.model, stretches, whitening(start.covariance))
    state = _State(fitted=fitted, damping=_FIRST_DAMPING, fall=np.inf, steps_left=max_steps)
    while not terminate(state):
        state = step(state)
    return state.fitted


def standard_deviations(fitted: Fitted, stretches: list[Stretch]) -> list[Predictor]:
    """Independent errors of the model, each of one standard deviation: a square root of the inverse information.

    Changes of the state's basis alter no prediction, and are left out.
    """
    F, B, L, C = fitted.model
    n = len(F)
    H = _normal_equations(fitted, stretches)[0]
    changes_of_basis = [
        _as_vector(Predictor(F=T @ F - F @ T, B=T @ B, L=T @ L, C=-C @ T)) for T in np.eye(n * n).reshape(-1, n, n)
    ]
    scale = 1 / np.sqrt(_sizes(H))
    basis = scale[:, None] * np.linalg.qr((changes_of_basis / scale).T, "complete")[0][:, n * n :]
    information, directions = np.linalg.eigh(basis.T @ H @ basis)
    information = np.maximum(information, np.finfo(float).eps * information[-1])
    # The fitted parameters have absorbed a share of the noise, by which the errors' covariance falls short.
    entries = count_rows(stretches) * len(C)
    spare = max(entries - len(information) - len(stretches) * (n + len(C)), 1)
    zero = Predictor(*map(np.zeros_like, fitted.model))
    return [_moved(zero, change) for change in (basis @ directions * np.sqrt(entries / spare / information)).T]


def _normal_equations(
    fitted: Fitted, stretches: list[Stretch]
) -> tuple[Float[np.ndarray, "parameters parameters"], Float[np.ndarray, " parameters"]]:
    """J'J and J'e for the weighted predictions' Jacobian J, less what the initial states and offsets can absorb."""
    size = sum(matrix.size for matrix in fitted.model)
    H = np.zeros((size, size))
    gradient = np.zeros(size)
    for stretch, prediction in zip(stretches, fitted.predictions, strict=True):
        J = _jacobian(fitted.model, stretch, prediction.x, fitted.weight)
        absorbed = prediction.absorbed.T @ J
        H += J.T @ J - absorbed.T @ absorbed
        gradient += (prediction.error @ fitted.weight.T * stretch.complete[:, None]).ravel() @ J
    return H, gradient


def _sizes(H: Float[np.ndarray, "parameters parameters"]) -> Float[np.ndarray, " parameters"]:
    """The diagonal, kept positive for parameters that have no effect."""
    return np.maximum(np.diag(H), _LEAST_DAMPING * np.trace(H))


def _jacobian(
    model: Predictor, stretch: Stretch, x: Float[np.ndarray, "rows n"], weight: Float[np.ndarray, "p p"]
) -> Float[np.ndarray, "rows*p parameters"]:
    """∂(Cx)/∂[F, B, L]_ij is column i of C(q − F)⁻¹ applied to signal j of (x, u, y); and ∂(Cx)/∂C_ij = e_i x_j."""
    rows, p = stretch.y.shape
    signals = np.hstack([x, stretch.u, stretch.y])
    drive = signals[:, None, :, None] * (weight @ model.C)[:, None, :]
    by_dynamics = accumulate(drive.reshape(rows, -1, model.order), model.F)
    by_outputs = weight[:, :, None] * x[:, None, None, :]
    J = np.concatenate([by_dynamics.reshape(rows, p, -1), by_outputs.reshape(rows, p, -1)], 2)
    J[~stretch.complete] = 0
    return J.reshape(rows * p, -1)


def _as_vector(model: Predictor) -> Float[np.ndarray, " parameters"]:
    """The entries in the order of the Jacobian's columns."""
    return np.concatenate([model.F.T, model.B.T, model.L.T, model.C]).ravel()


def _moved(model: Predictor, change: Float[np.ndarray, " parameters"]) -> Predictor:
    n, m = model.B.shape
    F, B, L, C = np.split((_as_vector(model) + change).reshape(-1, n), np.cumsum([n, m, len(model.C)]))
    return Predictor(F=F.T, B=B.T, L=L.T, C=C)
