"""Say which matrix or mode is behind a failure. This runs in NumPy, only once a solve has failed outside `jit`."""

import jax.numpy as jnp
import numpy as np

from jnzs.data.matrices import Data
from jnzs.data.plant import System, as_model, identify
from jnzs.laned.inverse import is_definite
from jnzs.laned.layout import SINGLE
from jnzs.laned.prepare import is_symmetric
from jnzs.problem.arrays import named
from jnzs.problem.costs import Costs
from jnzs.problem.status import Status


def explain(status: Status, system: System, costs: Costs, K0: object = None) -> str:
    """The status's message, followed by the particulars of this one game."""
    return f"{status.message} {_particulars(status, system, costs, K0)}".strip()


def _particulars(status: Status, system: System, costs: Costs, K0: object) -> str:
    if status == Status.NOT_FINITE:
        arrays = system._matrices() | costs._matrices() | named("discount", costs.discount) | named("K0", K0)
        return _culprits([name for name, x in arrays.items() if not np.isfinite(x).all()])
    if status == Status.NOT_SYMMETRIC:
        weights = named("Q", costs.Q) | named("R", costs.R)
        return _culprits([name for name, x in weights.items() if not is_symmetric(SINGLE, x).all()])
    if status == Status.NOT_POSITIVE_DEFINITE:
        return _culprits([f"R[{i}][{i}]" for i, row in enumerate(costs.R) if not is_definite(SINGLE, row[i]).all()])
    if status == Status.NOT_EXCITING and isinstance(system, Data):
        n, m = system.states, sum(system.inputs)
        if (rank := int(identify(system).rank)) == n + m:
            return "Here the rank is full, but the gains would rest on a coupling that rounding leaves undetermined."
        return f"Found rank {rank}; need rank {n + m} ({n} states + {m} inputs)."
    if status == Status.UNSTABILISABLE:
        model = as_model(system)[0]
        A, B = np.asarray(model.A), np.asarray(jnp.concatenate(model.B, -1))
        poles, modes = np.linalg.eig(A.T)
        growth = poles.real if model.dt is None else np.abs(poles) - 1
        reach = np.where(growth > -1e-7 * np.abs(A).max() - 1e-300, np.linalg.norm(B.T @ modes, axis=0), np.inf)
        if np.isfinite(reach.min()):
            return f"The mode that the inputs move least has eigenvalue {np.real_if_close(poles[reach.argmin()]):.6g}."
    return ""


def _culprits(names: list[str]) -> str:
    return f"Look at {', '.join(names)}." if names else ""
