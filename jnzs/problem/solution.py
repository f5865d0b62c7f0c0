"""What a solve returns."""

import textwrap
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jnzs.problem.arrays import as_array, is_traced
from jnzs.problem.costs import Costs
from jnzs.problem.status import Result, Status


def cost_from(P: Sequence[Array], x0: Any) -> Float[Array, "*batch players"]:
    """x0'P[i]x0 for each player, or tr P[i] if x0 is None."""
    stack = jnp.stack(P, -3)
    if x0 is None:
        return jnp.trace(stack, axis1=-2, axis2=-1)
    state = jnp.atleast_1d(as_array("x0", x0))
    if state.shape[-1] != stack.shape[-1]:
        raise ValueError(f"x0 has shape {state.shape}, but needs shape {stack.shape[-1:]}: one entry per state.")
    return jnp.sum(state[..., None, :, None] * stack * state[..., None, None, :], (-2, -1))


class Solution(eqx.Module):
    """Feedback gains u_i = −K[i] x and the value x'P[i]x of the game to each player.

    Attributes:
        K: one m_i×n gain per player. After a failure: the last iterate, or zeros; always finite.
        P: one n×n value matrix per player.
        result: how the solve ended. It prints the cause of a failure and a remedy.
        residual: the worst player's relative Riccati residual.
        steps: the number of iterations taken.
        costs: the costs that were solved for.
        dt: the plant's sample time; None in continuous time.
        history: the residual after each step of `LyapunovIteration` or `DataIteration`, and NaN for steps that
            were not needed. None for other solvers.

    After `solve_batch` every array has the leading batch axes, and `solutions[k]` is game k's solution.
    """

    K: tuple[Float[Array, "*batch m_i n"], ...]
    P: tuple[Float[Array, "*batch n n"], ...]
    result: Result
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    costs: Costs
    dt: float | None = eqx.field(static=True, default=None)
    history: Float[Array, "*batch max_steps"] | None = None

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the closed loop is stable and the residual within tolerance, both checked on this answer."""
        return self.result == Status.SUCCESS

    def cost(self, x0: Any = None) -> Float[Array, "*batch players"]:
        """Each player's cost x0'P[i]x0. By default it is the mean over initial states of unit covariance, tr P[i]."""
        return cost_from(self.P, x0)

    def __getitem__(self, index: Any) -> "Solution":
        batch = self.residual.shape
        if not batch:
            raise TypeError("This solution holds one game, not a batch. Its parts are attributes: .K, .P, .success.")
        if not is_traced(index):
            np.broadcast_to(0, batch)[index]  # JAX would clamp an index that is out of range; NumPy raises.
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.residual, jax.Array | np.ndarray | np.generic):
            return eqx.tree_pformat(self)
        size = f"players: {len(self.K)}, states: {self.P[0].shape[-1]}"
        if self.residual.ndim:
            solved = np.asarray(self.success)
            worst = f", worst residual {np.asarray(self.residual)[solved].max():.1e}" if solved.any() else ""
            head = f"Solutions of {solved.size} games ({size}): {solved.sum()} solved{worst}"
            return head if solved.all() else f"{head}\n{self.result}"
        lines = [f"Solution ({size}): residual {float(self.residual):.1e} after {int(self.steps)} steps"]
        lines += textwrap.wrap(str(self.result), 100)
        if self.success:
            for i, gain in enumerate(self.K):
                prefix = f"K[{i}] = "
                lines.append(prefix + np.array2string(np.asarray(gain), 120, 4, True, prefix=prefix, threshold=200))
        return "\n".join(lines)
