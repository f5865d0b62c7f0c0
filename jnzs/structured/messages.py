"""What a status means for structured gains, and which matrix is behind a failure."""

import jax.numpy as jnp
import numpy as np

from jnzs.data.plant import System
from jnzs.game.explain import explain
from jnzs.game.validate import is_symmetric
from jnzs.numerics.inverse import is_definite
from jnzs.problem.arrays import named
from jnzs.problem.costs import Costs
from jnzs.problem.status import SolveError, Status, reworded
from jnzs.structured.arguments import Structure

MESSAGES = reworded(
    {
        Status.SUCCESS: (
            "A local equilibrium: the loop is stable, and no player gains by a small change of its own F[i]."
        ),
        Status.NOT_FOUND: (
            "No local equilibrium with this structure was found, though one may exist. Let the players see more, give "
            "a stabilising F0, or raise starts. A mode on the stability boundary, such as a consensus, must be seen, "
            "driven and weighed, or else be discounted."
        ),
        Status.NOT_CONVEX: (
            "The players' gradients vanish, but one's cost has no strict minimum there in its own F[i]. "
            "Give another F0, raise starts, or raise R[i][i]."
        ),
        Status.INACCURATE: (
            "The residual is small, but stayed above the tolerance. Use float64, raise max_steps, or accept less with "
            "tol. If a pole nears the stability boundary, give its mode a weight."
        ),
        Status.NOT_SYMMETRIC: "A weight or the covariance is not symmetric. Correct it, or pass (M + M.T) / 2.",
        Status.NOT_POSITIVE_DEFINITE: (
            "Each R[i][i] and the covariance must be positive definite, and the rows of each C[i] independent. Give "
            "every input a cost and every state a variance, and drop outputs that repeat others."
        ),
    }
)


def failure(status: Status, system: System, costs: Costs, structure: Structure) -> SolveError:
    """The error for one game, once it has failed outside `jit`."""
    message = dict(MESSAGES).get(status, status.message) + explain(status, system, costs).removeprefix(status.message)
    culprits = _culprits(status, structure)
    return SolveError(f"{message} Look at {', '.join(culprits)}." if culprits else message, status)


def _culprits(status: Status, structure: Structure) -> list[str]:
    X = jnp.eye(structure.C[0].shape[-1]) if structure.covariance is None else structure.covariance
    if status == Status.NOT_FINITE:
        return [name for name, matrix in structure.named().items() if not np.isfinite(matrix).all()]
    if status == Status.NOT_SYMMETRIC:
        return [] if is_symmetric(X) else ["covariance"]
    if status != Status.NOT_POSITIVE_DEFINITE:
        return []
    if not is_definite(X):
        return ["covariance"]
    return [name for name, C in named("C", structure.C).items() if not is_definite(C @ X @ C.T)]
