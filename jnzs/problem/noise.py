"""The random parts of the stochastic game."""

import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.numerics.inverse import is_definite
from jnzs.numerics.matrices import Square, diagonal, identity_like
from jnzs.numerics.precision import epsilon
from jnzs.problem.arrays import Numeric, PerPlayer, as_square, as_state, named, per_player, require_shape
from jnzs.problem.status import Code, Messages, Status, first_failure, reworded

_ROOT_ROUNDINGS = 10  # How many times √ε a computed correlation may be off by.

_FAULTS = {Status.NOT_FINITE: "holds NaN or infinity.", Status.NOT_SYMMETRIC: "is not symmetric."}
_NO_COVARIANCE = "is not positive semidefinite, so it is not a covariance."
_PERFECT_SENSOR = "is not positive definite. Give every sensor some noise of its own."


class Noise(eqx.Module):
    """dx = (A x + Σ B[i] u_i) dt + dw and y_i = C[i] x + v_i, from a Gaussian initial state.

    Args:
        W: the n×n intensity of the white process noise; in discrete time, its covariance per step. It may be
            singular or zero.
        V: per player, the positive definite intensity of its white sensor noise; needed for observers only.
        mean: the mean of the initial state, and every player's first estimate. None means zero.
        covariance: the covariance of the initial state about its mean. It may be singular; None means zero.
    """

    W: Float[Array, "n n"]
    V: tuple[Float[Array, "p_i p_i"], ...] | None
    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]

    def __init__(
        self, W: Numeric, V: PerPlayer | None = None, mean: Numeric | None = None, covariance: Numeric | None = None
    ) -> None:
        self.W = as_square("W", W)
        self.V = None if V is None else tuple(as_square(f"V[{i}]", v) for i, v in enumerate(per_player("V", V)))
        n = self.states
        zeros = np.zeros((n, n), self.W.dtype)
        self.covariance = as_square("covariance", zeros if _is_absent(covariance) else covariance)
        for name, matrix in self._matrices().items():
            if matrix.ndim != 2:
                raise ValueError(f"{name} has shape {matrix.shape}, but Noise takes no batch axes. Use jax.vmap.")
        require_shape("covariance", self.covariance, (n, n), f"W has shape {self.W.shape}")
        self.mean = as_one_state("mean", zeros[0] if _is_absent(mean) else mean, n)

    @property
    def states(self) -> int:
        return self.W.shape[-1]

    def _matrices(self) -> dict[str, Square]:
        return named("W", self.W) | named("V", self.V) | named("covariance", self.covariance)


def as_one_state(name: str, value: Numeric | None, states: int) -> Float[Array, " n"]:
    """`as_state` where there can be no batch, so that a row is a state too."""
    state = as_state(name, value, states)
    if state.shape not in ((states,), (1, states)):
        raise ValueError(f"{name} has shape {state.shape}, but needs shape {(states,)}. For many, use jax.vmap.")
    return state.reshape(states)


def noise_statuses(noise: Noise) -> dict[str, tuple[Code, Messages]]:
    """For each matrix by its name, whether it is a covariance, and how to end a sentence that says why not."""
    statuses = {}
    for name, matrix in jax.lax.stop_gradient(noise)._matrices().items():
        definite = name.startswith("V")
        messages = _FAULTS | {Status.NOT_POSITIVE_DEFINITE: _PERFECT_SENSOR if definite else _NO_COVARIANCE}
        statuses[name] = _covariance_status(matrix, definite), reworded(messages)
    return statuses


def _covariance_status(matrix: Square, definite: bool) -> Code:
    """Judge the correlations, which have no units. A variance at the level of rounding counts as zero."""
    root_epsilon = epsilon(matrix.dtype) ** 0.5
    variances = jnp.abs(diagonal(matrix))
    deviations = jnp.sqrt(variances + root_epsilon * variances.max())
    deviations = jnp.where(deviations > 0, deviations, 1)
    correlation = matrix / deviations / deviations[:, None]
    allowance = _ROOT_ROUNDINGS * root_epsilon
    if definite:
        positive = is_definite(matrix)
    else:
        ridge = jnp.where(variances.max() > 0, allowance, 0) * identity_like(matrix)
        positive = (matrix == 0).all() | is_definite(correlation + ridge)
    return first_failure(
        (~jnp.isfinite(matrix).all(), Status.NOT_FINITE),
        ((jnp.abs(correlation - correlation.T) > allowance).any(), Status.NOT_SYMMETRIC),
        (~positive, Status.NOT_POSITIVE_DEFINITE),
    )


def _is_absent(value: Numeric | None) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value == 0)
