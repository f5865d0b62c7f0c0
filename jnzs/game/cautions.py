"""What a certificate does not cover, and a user of one solved game should hear. All in NumPy: nothing is compiled."""

import numpy as np
from jaxtyping import Float

from jnzs.data.matrices import Data
from jnzs.data.outputs.plant import IdentifiedPlant
from jnzs.data.plant import System
from jnzs.game.delay_margin import delay_margin
from jnzs.game.margins import is_stable
from jnzs.problem.costs import Costs
from jnzs.problem.solution import Solution

_MUCH_OF_THE_MARGIN = 1 / 3  # A delay that takes this share of the phase margin makes a loop ring visibly.
_TYPED_DIGITS = 1e-5  # How nearly two weights must cancel, allowing for float32 and for numbers rounded in a file.


def cautions(system: System | IdentifiedPlant, costs: Costs, solution: Solution) -> list[str]:
    """A sentence on each way in which this equilibrium may not do on the plant what its user expects."""
    controller = zero_sum_controller(costs)
    delay = _fitted_delay(system)
    if (controller is None and not delay) or not solution.success:
        return []
    A, B = _plant_matrices(system)
    K = [np.asarray(gain, float) for gain in solution.K]
    messages = []
    if controller is not None and not _holds_alone(A - B[controller] @ K[controller], costs, solution.dt):
        messages.append(
            f"This zero-sum game has a Nash point, but player {controller + 1}'s gain does not stabilise the plant "
            "unless its opponent plays along, so it is no H∞ controller: the attenuation γ is below the least one "
            f"that can be reached. Raise γ, the weight on player {2 - controller}'s input. When you search for the "
            "least γ, test stable_alone of jnzs.margins as well as success."
        )
    if delay:
        messages += _delay_caution(A, np.hstack(B), np.vstack(K), delay, solution.dt)
    return messages


def zero_sum_controller(costs: Costs) -> int | None:
    """If J_2 = −c J_1 for some c > 0, the player who wants the state small; otherwise None."""
    # Nearly every game is told apart by one entry, which keeps this cheap enough for every solve.
    if len(costs.Q) != 2 or not np.asarray(costs.R[0][1])[0, 0] < 0:
        return None
    first, second = (
        [np.asarray(weight, float) for weight in (costs.Q[i], *costs.R[i], *(costs.cross[i] if costs.cross else ()))]
        for i in range(2)
    )
    ratio = -second[2][0, 0] / first[2][0, 0]
    if any(np.abs(ratio * a + b).max() > _TYPED_DIGITS * np.abs(b).max() for a, b in zip(first, second, strict=True)):
        return None
    weights = np.linalg.eigvalsh(first[0])
    rounding = _TYPED_DIGITS * np.abs(weights).max()
    semidefinite = [weights[0] >= -rounding, weights[-1] <= rounding]
    return semidefinite.index(True) if any(semidefinite) else None


def _fitted_delay(system: System | IdentifiedPlant) -> float:
    """The delay that a log showed and that the gains ignore. An identified plant holds its delay in its states."""
    return float(np.max(np.asarray(system.delay))) if isinstance(system, Data) else 0.0


def _plant_matrices(
    system: System | IdentifiedPlant,
) -> tuple[Float[np.ndarray, "n n"], list[Float[np.ndarray, "n m_i"]]]:
    if not isinstance(system, Data):
        model = system.model if isinstance(system, IdentifiedPlant) else system
        return np.asarray(model.A, float), [np.asarray(b, float) for b in model.B]
    regressors = np.vstack([system.x, *system.u], dtype=float)
    scale = np.linalg.norm(regressors, axis=1)
    plant = np.linalg.lstsq(regressors.T / scale, np.asarray(system.delta_x, float).T)[0].T / scale
    A, *B = np.hsplit(plant, np.cumsum([system.states, *system.inputs[:-1]]))
    return (A if system.dt is None else A + np.eye(len(A))), B


def _holds_alone(alone: Float[np.ndarray, "n n"], costs: Costs, dt: float | None) -> bool:
    """Whether the loop is stable in the sense of the game: a discount asks only that it grow slowly enough."""
    half = 0.0 if costs.discount is None else float(np.asarray(costs.discount)) / 2
    return bool(is_stable(alone - half * np.eye(len(alone)) if dt is None else alone * np.exp(-half * dt), dt))


def _delay_caution(
    A: Float[np.ndarray, "n n"],
    B: Float[np.ndarray, "n m"],
    K: Float[np.ndarray, "m n"],
    delay: float,
    dt: float | None,
) -> list[str]:
    closed = A - B @ K
    if not is_stable(closed, dt):
        return []
    margin = delay_margin(closed[None], B[None], K[None], dt)[0]
    if not delay >= _MUCH_OF_THE_MARGIN * margin:
        return []
    effect = "is likely to be unstable" if delay >= margin else "will ring more than the gains promise"
    return [
        f"The gains are those of the plant without its input delay of {delay:.3g}, which is {delay / margin:.0%} of "
        f"their delay margin of {margin:.3g}: the real loop {effect}. Raise the weights R for gentler gains, or design "
        "for the delay with jnzs.identify (--outputs on the command line)."
    ]
