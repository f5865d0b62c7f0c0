"""Where a plant can rest under constant inputs, and how fast a closed loop gets there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jnzs.data.outputs.plant import IdentifiedPlant
from jnzs.problem.model import Model

_CONSISTENT = 1e-8  # The relative residual below which the equations of a rest point count as solved.
_DEADBEAT = 1e-3  # A discrete pole nearer to zero than this has no time constant worth the name.


class Rest(NamedTuple):
    x: Float[np.ndarray, " n"]
    u: Float[np.ndarray, " m"]
    exact: bool  # If not, no rest point meets the conditions, and this is the nearest in least squares.


def rest_point(model: Model, C: Float[np.ndarray, "p n"], y: Float[np.ndarray, " p"]) -> Rest:
    """The (x, u) with A x + B u + drift = 0, or = x in discrete time, and C x = y."""
    n, B = model.states, np.hstack(model.B)
    motion = np.asarray(model.A) - (model.dt is not None) * np.eye(n)
    drift = np.zeros(n) if model.drift is None else np.asarray(model.drift)
    left, right = np.block([[motion, B], [C, np.zeros((len(C), B.shape[1]))]]), np.r_[-drift, y]
    # Rows of unit length keep the answer independent of the unit of time and of the weights' size.
    lengths = np.linalg.norm(left, axis=1)
    lengths[lengths == 0] = 1
    left, right = left / lengths[:, None], right / lengths
    point = np.linalg.lstsq(left, right)[0]
    exact = np.linalg.norm(left @ point - right) <= _CONSISTENT * np.linalg.norm(right)
    return Rest(x=point[:n], u=point[n:], exact=bool(exact))


def resting_state(plant: IdentifiedPlant, departure: Float[np.ndarray, " p"]) -> Float[np.ndarray, " n"]:
    """The state in which the outputs rest so far from their operating point."""
    return rest_point(plant.model, np.asarray(plant.C), departure).x


def closed_loop_poles(model: Model, K: Sequence[Float[Array, "m_i n"]]) -> Complex[np.ndarray, " n"]:
    """The eigenvalues of A − Σ B[i] K[i], the slowest first."""
    poles = np.sort_complex(np.linalg.eigvals(np.asarray(model.A) - np.hstack(model.B) @ np.vstack(K)))[::-1]
    return poles if model.dt is None else poles[np.argsort(-np.abs(poles), kind="stable")]


def growth_rate(poles: Complex[np.ndarray, " n"], dt: float | None) -> float:
    """How fast the least stable mode grows, per unit of time."""
    return float(poles.real.max() if dt is None else np.log(max(np.abs(poles).max(), _DEADBEAT)) / dt)
