"""What `solve_structured` returns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.numerics.batching import core_rank
from jnzs.problem.arrays import Numeric
from jnzs.problem.printing import assignment, is_printable, wrapped
from jnzs.problem.solution import PerPlayerNumbers, Solution

_MOST_PLAYERS_SHOWN = 10


class StructuredSolution(Solution):
    """A local equilibrium in the laws u_i = −F[i] C[i] x.

    `success` certifies a stable loop, and that each player's cost has a strict local minimum in its own F[i]. A
    distant F[i] may do better, but never by more than `gap[i]`. This is a `Solution`, so `simulate` takes it.

    Attributes:
        F: one m_i×p_i gain per player. After a failure: the stable attempt that came nearest, or zeros.
        C: one p_i×n matrix per player, which gives the outputs that it feeds back.
        K: the products F[i] C[i].
        P: one n×n matrix per player; x'P[i]x is its cost from x under these laws.
        covariance: X = E[x(0)x(0)']. Player i minimises tr(P[i] X).
        gap: per player, its cost less that of its best reply with the whole state. It is infinite if that reply's
            cost has no lower bound, and NaN after a failure.
        result: how the solve ended. It prints the cause of a failure and a remedy.
        residual: the worst player's gradient, relative to its gain; or the Lyapunov equations' residual, if larger.
        steps: the number of iterations, over all the starts.
    """

    F: tuple[Float[Array, "*batch m_i p_i"], ...] = eqx.field(kw_only=True)
    C: tuple[Float[Array, "*batch p_i n"], ...] = eqx.field(kw_only=True)
    covariance: Float[Array, "*batch n n"] = eqx.field(kw_only=True)
    gap: PerPlayerNumbers = core_rank(1, kw_only=True)

    def cost(self, x0: Numeric | None = None) -> PerPlayerNumbers:
        """Each player's cost x0'P[i]x0. By default it is the mean that the player minimises, tr(P[i] covariance)."""
        if x0 is not None:
            return super().cost(x0)
        return jnp.sum(jnp.stack(self.P, -3) * self.covariance[..., None, :, :], (-2, -1))

    def __repr__(self) -> str:
        if not is_printable(self, self.residual):
            return eqx.tree_pformat(self)
        if self.residual.ndim:
            return f"Structured gains, each certified only as a local equilibrium.\n{super().__repr__()}"
        size = f"players: {len(self.F)}, states: {self.P[0].shape[-1]}"
        head = f"StructuredSolution ({size}): residual {float(self.residual):.1e} after {int(self.steps)} steps"
        lines = [head, *wrapped(self.result)]
        return "\n".join(lines + _describe_players(self) if self.success else lines)


def _describe_players(solution: StructuredSolution) -> list[str]:
    lines = []
    players = list(zip(solution.F, np.asarray(solution.cost()), np.asarray(solution.gap), strict=True))
    for i, (F, cost, gap) in enumerate(players[:_MOST_PLAYERS_SHOWN]):
        indent = " " * len(f"F[{i}] = ")
        lines.append(assignment(f"F[{i}]", F))
        lines.append(f"{indent}cost {cost:.5g}; its best reply with the whole state would save {gap:.3g}")
    if len(players) > _MOST_PLAYERS_SHOWN:
        lines.append(f"… and {len(players) - _MOST_PLAYERS_SHOWN} more players")
    return lines
