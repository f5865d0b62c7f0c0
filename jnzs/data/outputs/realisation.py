"""From a predictor of scaled signals to the matrices that a user gets."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jnzs.data.outputs.prediction_error import Fitted, evaluate
from jnzs.data.outputs.predictor import Predictor, radius
from jnzs.data.outputs.record import Record
from jnzs.data.outputs.stretch import Stretch, count_rows
from jnzs.data.outputs.subspace import kalman_predictor

_TIME_CONSTANTS = 5  # The fewest of the filter's that the log must span.
_WEAKEST = 1e-10  # The floor under a Gramian, relative to its trace, for an order that is higher than the log needs.


def balanced(model: Predictor) -> Predictor:
    """The same predictor in the basis whose two Gramians are equal and diagonal, with the signs fixed by C.

    That basis is well scaled for the game, and does not depend on how the model was found.
    """
    F, B, L, C = model
    reach = _gramian_root(F, np.hstack([B, L]))
    sight = _gramian_root(F.T, C.T)
    _, sizes, Vt = np.linalg.svd(sight.T @ reach)
    T = reach @ Vt.T / np.sqrt(sizes)
    strongest = (C @ T)[np.abs(C @ T).argmax(0), range(model.order)]
    T *= np.where(strongest < 0, -1, 1)
    return Predictor(F=np.linalg.solve(T, F @ T), B=np.linalg.solve(T, B), L=np.linalg.solve(T, L), C=C @ T)


def with_settling_filter(fitted: Fitted, stretches: list[Stretch]) -> Fitted:
    """Mirror the filter's poles that are too slow for the log to show in a circle, by the least change of L.

    On a short log the likelihood likes a pole on the unit circle, whose free response soaks up some misfit. In a
    controller, that filter would never forget its start.
    """
    model = fitted.model
    circle = np.exp(-_TIME_CONSTANTS / count_rows(stretches))
    if radius(model.F) <= circle:
        return fitted
    noise = scipy.linalg.block_diag(np.zeros_like(model.F), fitted.covariance / np.trace(fitted.covariance))
    if (mirrored := kalman_predictor(model.F / circle, model.B, model.C, noise)) is None:
        return fitted
    return evaluate(model._replace(F=circle * mirrored.F, L=model.L + circle * mirrored.L), stretches, fitted.weight)


def operating_point(fitted: Fitted) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " p"]]:
    """The least (u, y) with (A − I)x + Bu + Lb = 0 and y = Cx + b, where b is the mean offset.

    Both are left free, because a plant with an integrator rests under one input only.
    """
    model = fitted.model
    n, m = model.B.shape
    offset = np.average([own.offset for own in fitted.predictions], 0, [len(own.x) for own in fitted.predictions])
    at_rest = np.hstack([model.A - np.eye(n), model.B])
    signals = np.block([[np.zeros((m, n)), np.eye(m)], [model.C, np.zeros((len(offset), m))]])
    one = signals @ np.linalg.lstsq(at_rest, -model.L @ offset)[0] + np.pad(offset, (m, 0))
    others = signals @ scipy.linalg.null_space(at_rest)
    nearest = one - others @ np.linalg.lstsq(others, one)[0]
    return nearest[:m], nearest[m:]


def system_matrices(
    record: Record, delay: tuple[int, ...], model: Predictor, deviations: list[Predictor], L: Float[np.ndarray, "n p"]
) -> tuple[Float[np.ndarray, "n+p n+m+p"], Float[np.ndarray, "parameters n+p n+m+p"]]:
    """[[A, B, L], [C, 0, 0]] in the log's units and with a state for each sample of delay; and its deviations."""
    p, order = model.C.shape
    m = len(delay)
    n = order + sum(delay)
    u_scale, y_scale = record.u_units.scale, record.y_units.scale
    system = np.zeros((n + p, n + m + p))
    # An input enters the last of its delay states, and the plant reads the first.
    firsts = order + np.cumsum([0, *delay[:-1]])
    for j in np.flatnonzero(delay):
        chain = firsts[j] + np.arange(delay[j])
        system[chain[:-1], chain[1:]] = 1
        system[chain[-1], n + j] = 1 / u_scale[j]
    rows = np.r_[:order, n : n + p]
    columns = np.r_[:order, np.where(delay, firsts, n + np.arange(m)), n + m : n + m + p]
    units = np.outer(np.r_[np.ones(order), y_scale], 1 / np.r_[np.ones(order), np.where(delay, 1, u_scale), y_scale])

    def placed(A: Float[np.ndarray, "order order"], rest: Predictor) -> Float[np.ndarray, "n+p n+m+p"]:
        matrix = np.zeros_like(system)
        matrix[np.ix_(rows, columns)] = units * np.block([[A, rest.B, rest.L], [rest.C, np.zeros((p, m + p))]])
        return matrix

    changes = [placed(change.F + change.L @ model.C + model.L @ change.C, change) for change in deviations]
    return system + placed(model.A, model._replace(L=L)), np.array(changes)


def _gramian_root(F: Float[np.ndarray, "n n"], G: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "n n"]:
    """A square root of Σ FᵏG G'F'ᵏ."""
    sizes, directions = np.linalg.eigh(scipy.linalg.solve_discrete_lyapunov(F, G @ G.T))
    return directions * np.sqrt(np.maximum(sizes, _WEAKEST * sizes.sum()))
