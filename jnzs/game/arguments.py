"""Check that the arguments of a solver belong together."""

import numbers
from collections.abc import Iterable
from typing import Protocol, cast, runtime_checkable

from jaxtyping import Array, Float

from jnzs.data.matrices import Data
from jnzs.data.plant import System, require_system
from jnzs.problem.arrays import Numeric, PerPlayer, as_matrix, common_batch_shape, per_player, require_shape
from jnzs.problem.costs import Costs, sized_for
from jnzs.problem.model import Model


def check_problem(system: System, costs: Costs) -> tuple[int, ...]:
    """Check that the system and the costs belong together, and return their common batch shape."""
    require_system(system)
    if not isinstance(costs, Costs):
        raise TypeError(f"The costs must be a jnzs.Costs, not {type(costs).__name__}.")
    if system.players != costs.players:
        message = f"The system has {system.players} players, but the costs have {costs.players}."
        if isinstance(system, Model) and system.players == 1:
            message += " To share out the columns of one matrix B, count each player's: Model(A, B, inputs=[1, 1])."
        raise ValueError(message)
    n, inputs = system.states, system.inputs
    if (n, inputs) != (costs.states, costs.inputs):
        shown = (("A", system.A), ("B", system.B)) if isinstance(system, Model) else (("x", system.x), ("u", system.u))
        (plant, matrix), (name, drives) = shown
        require_shape("Q[0]", costs.Q[0], (n, n), f"{plant} has shape {matrix.shape}")
        for i, m in enumerate(inputs):
            require_shape(f"R[{i}][{i}]", costs.R[i][i], (m, m), f"{name}[{i}] has shape {drives[i].shape}")
    return common_batch_shape({"the system": system.batch_shape, "the costs": costs.batch_shape})


def as_gains(name: str, gains: PerPlayer, system: System) -> tuple[Float[Array, "*batch m_i n"], ...]:
    """A user's gains, one m_i×n matrix per player; a vector is a single row."""
    if system.players > 1 and getattr(gains, "ndim", 0) in (1, 2):
        gains = list(cast(Iterable[Numeric], gains))
    entries = tuple(as_matrix(f"{name}[{i}]", k, "row") for i, k in enumerate(per_player(name, gains, system.players)))
    for i, (gain, m) in enumerate(zip(entries, system.inputs, strict=True)):
        require_shape(f"{name}[{i}]", gain, (m, system.states), "a gain has a row per input and a column per state")
    return entries


def as_leader(leader: int | None, players: int) -> int | None:
    """The index of the player who moves first, or None."""
    if leader is None:
        return None
    if isinstance(leader, bool) or not isinstance(leader, numbers.Integral) or not 0 <= leader < players:
        raise ValueError(f"leader must be None or a player's index from 0 to {players - 1}, but it is {leader!r}.")
    return int(leader)


@runtime_checkable
class OutputPlant(Protocol):
    """A plant whose costs weigh its outputs, as `identify` returns."""

    def on_states(self, costs: Costs) -> tuple[Model, Costs]:
        """The same game, with costs that weigh the model's states."""
        ...


def on_states(system: System | OutputPlant, costs: Costs) -> tuple[System, Costs]:
    """The game in terms of states. Each solver calls this first."""
    if isinstance(system, Model | Data):
        return system, sized_for(costs, system.states, system.inputs) if isinstance(costs, Costs) else costs
    return system.on_states(costs) if isinstance(system, OutputPlant) else (system, costs)
