"""The random parts of the stochastic game."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.laned.inverse import is_definite
from jnzs.laned.layout import SINGLE
from jnzs.problem.arrays import as_array, as_square, named, per_player, require_shape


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

    def __init__(self, W: Any, V: Any = None, mean: Any = None, covariance: Any = None) -> None:
        self.W = as_square("W", W)
        self.V = None if V is None else tuple(as_square(f"V[{i}]", v) for i, v in enumerate(per_player("V", V)))
        self.covariance = jnp.zeros_like(self.W) if _absent(covariance) else as_square("covariance", covariance)
        for name, matrix in self._matrices().items():
            if matrix.ndim != 2:
                raise ValueError(f"{name} has shape {matrix.shape}, but Noise takes no batch axes. Use jax.vmap.")
        n, reason = self.states, f"W has shape {self.W.shape}"
        require_shape("covariance", self.covariance, (n, n), reason)
        self.mean = jnp.zeros(n, self.W.dtype) if _absent(mean) else as_state("mean", mean, n, reason)

    @property
    def states(self) -> int:
        return self.W.shape[-1]

    def _matrices(self) -> dict[str, Array]:
        return named("W", self.W) | named("V", self.V) | named("covariance", self.covariance)


def as_state(name: str, value: Any, n: int, reason: str) -> Array:
    """A vector of n entries, from a vector, a row, a column, or a number if n is one."""
    state = as_array(name, value)
    if state.shape not in ((n,), (n, 1), (1, n)) and not (n == 1 and state.ndim == 0):
        raise ValueError(f"{name} has shape {state.shape}, but needs shape {(n,)}: {reason}.")
    return state.reshape(n)


def noise_faults(noise: Noise) -> dict[str, Array]:
    """For each way in which the values can be wrong, its message and whether it applies."""
    noise = jax.lax.stop_gradient(noise)
    faults = {"The noise's mean holds NaN or infinity.": ~jnp.isfinite(noise.mean).all()}
    for name, matrix in noise._matrices().items():
        eps, size = float(jnp.finfo(matrix.dtype).eps), jnp.abs(jnp.diag(matrix))
        # Judge correlations, which have no units. A variance at the level of rounding counts as zero.
        root = jnp.sqrt(size + eps**0.5 * size.max())
        scaled = matrix / jnp.where(root > 0, root, 1) / jnp.where(root > 0, root, 1)[:, None]
        faults[f"The noise's {name} holds NaN or infinity."] = ~jnp.isfinite(matrix).all()
        faults[f"The noise's {name} is not symmetric."] = (jnp.abs(scaled - scaled.T) > 10 * eps**0.5).any()
        if name.startswith("V"):
            message = f"The noise's {name} is not positive definite. Give every sensor some noise of its own."
            faults[message] = ~is_definite(SINGLE, matrix).all()
        else:
            slack = jnp.where(size.max() > 0, 10 * eps**0.5, 0) * jnp.eye(len(matrix), dtype=matrix.dtype)
            message = f"The noise's {name} is not positive semidefinite, so it is not a covariance."
            faults[message] = (matrix != 0).any() & ~is_definite(SINGLE, scaled + slack).all()
    return faults


def _absent(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value == 0)
