"""Say which matrix or mode is behind a failure. This runs in NumPy, only once a solve has failed outside `jit`."""

import numpy as np

from jnzs.data.matrices import Data
from jnzs.data.plant import System, as_model, fit_plant
from jnzs.game.stacked import common_dtype
from jnzs.game.validate import is_semidefinite, is_symmetric
from jnzs.numerics.inverse import is_definite
from jnzs.numerics.precision import default_tolerance
from jnzs.problem.arrays import PerPlayer, named
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Status

_LOOSEST = 1e-3  # Beyond this residual, a looser tolerance is no remedy.
_BOUNDARY = 1e-7  # A mode whose decay is below this share of the plant's entries counts as not decaying.


def explain(status: Status, system: System, costs: Costs, K0: PerPlayer | None = None, residual: float = np.inf) -> str:
    """The status's message, followed by the particulars of this one game."""
    if status == Status.NO_SOLUTION and costs.discount is not None and costs.discount < 0 and _is_affine(system, costs):
        return "A negative discount makes the cost of a drift or a target grow without bound. Use zero or more."
    if status == Status.INACCURATE:
        return " ".join([status.message, *_remedies_for_rounding(system, costs, residual)])
    return f"{status.message} {_particulars(status, system, costs, K0)}".strip()


def _particulars(status: Status, system: System, costs: Costs, K0: PerPlayer | None) -> str:
    if status == Status.NOT_FINITE:
        arrays = (system._arrays() if isinstance(system, Model) else system._matrices()) | costs._arrays()
        return _culprits([name for name, x in (arrays | named("K0", K0)).items() if not np.isfinite(x).all()])
    if status == Status.NOT_SYMMETRIC:
        weights = named("Q", costs.Q) | named("R", costs.R)
        return _culprits([name for name, x in weights.items() if not is_symmetric(x)])
    if status == Status.NOT_POSITIVE_DEFINITE:
        allowed = is_definite if system.dt is None else is_semidefinite
        return _culprits([f"R[{i}][{i}]" for i, row in enumerate(costs.R) if not allowed(row[i])])
    if status == Status.NOT_EXCITING and isinstance(system, Data):
        n, m = system.states, sum(system.inputs)
        if (rank := int(fit_plant(system).rank)) == n + m:
            return "Here the rank is full, but the gains would rest on a coupling that rounding leaves undetermined."
        return f"Found rank {rank}; need rank {n + m} ({n} states + {m} inputs)."
    if status == Status.UNSTABILISABLE:
        return _least_reachable_mode(as_model(system)[0], 0.0 if costs.discount is None else float(costs.discount))
    return ""


def _remedies_for_rounding(system: System, costs: Costs, residual: float) -> list[str]:
    """Those that apply to this game."""
    dtype = common_dtype(as_model(system)[0], costs)
    remedies = ["Or compute in float64."] if dtype == np.float32 else []
    if default_tolerance(dtype) < residual < _LOOSEST:
        remedies.append(
            f"The residual reached is {residual:.0e}: a looser option tol, as in jnzs.Auto(tol=...), may accept it."
        )
    return remedies


def _least_reachable_mode(model: Model, discount: float) -> str:
    """Among the modes λ that do not decay, the one for which [A − λI, B] is nearest to losing rank (the PBH test)."""
    A, B = np.asarray(model.A, float), np.concatenate(model.B, -1, dtype=float)
    poles = np.linalg.eigvals(A)
    growth = poles.real - discount / 2 if model.dt is None else np.abs(poles) - np.exp(discount * model.dt / 2)
    lasting = poles[growth >= -_BOUNDARY * np.abs(A).max()]
    if not len(lasting):
        return ""
    tests = [np.linalg.svd(np.hstack([A - pole * np.eye(len(A)), B]), full_matrices=False) for pole in lasting]
    least = np.argmin([test.S[-1] for test in tests])
    state = np.argmax(np.abs(tests[least].U[:, -1]))
    return (
        f"The mode that the inputs move least has eigenvalue {np.real_if_close(lasting[least]):.6g}. "
        f"It lies mostly in state {state + 1} of {len(A)}."
    )


def _is_affine(system: System, costs: Costs) -> bool:
    return costs.affine or (isinstance(system, Model) and system.drift is not None)


def _culprits(names: list[str]) -> str:
    return f"Look at {', '.join(names)}." if names else ""
