"""Read what each player sees, from matrices C_i or from a graph of the players; and the covariance and the start."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from jnzs.data.plant import System, as_model
from jnzs.numerics.matrices import Matrices
from jnzs.problem.arrays import Numeric, PerPlayer, as_matrix, as_square, named, per_player, require_shape

IndexLists: TypeAlias = Sequence[Iterable[int]]
# Per player, the players that it sees; or an adjacency matrix.
Graph: TypeAlias = IndexLists | Mapping[int, Iterable[int]] | np.ndarray | Array


class Structure(NamedTuple):
    C: tuple[Float[Array, "*batch p_i n"], ...]
    covariance: Float[Array, "*batch n n"] | None
    F0: tuple[Float[Array, "*batch m_i p_i"], ...] | None

    def named(self) -> dict[str, Matrices]:
        return named("C", self.C) | named("covariance", self.covariance) | named("F0", self.F0)


def as_structure(system: System, C: PerPlayer, covariance: Numeric | None, F0: PerPlayer | None) -> Structure:
    n, players = system.states, system.players
    C = _as_blocks("C", C, [None] * players, [n] * players, "an output matrix has a column per state")
    if covariance is not None:
        covariance = as_square("covariance", covariance)
        require_shape("covariance", covariance, (n, n), "it has a row per state")
    if F0 is not None:
        outputs = [c.shape[-2] for c in C]
        F0 = _as_blocks("F0", F0, system.inputs, outputs, "it has a row per input and a column per output")
    return Structure(C=C, covariance=covariance, F0=F0)


def output_matrices(system: System, C: PerPlayer | None, graph: Graph | None, states: IndexLists | None) -> PerPlayer:
    """The C_i: from a graph, as given, or else the system's own."""
    if graph is not None or states is not None:
        if C is not None:
            raise ValueError("Give either C, or graph and states, but not both.")
        return _selections(graph, states, system.players, system.states)
    C = as_model(system)[0].C if C is None else C
    if C is None:
        raise ValueError("Say what each player sees: pass C, or graph and states, or a system that has outputs.")
    return C


def _as_blocks(
    name: str, value: PerPlayer, heights: Sequence[int | None], widths: Sequence[int], reason: str
) -> tuple[Float[Array, "*batch rows columns"], ...]:
    """One matrix per player, of the given shapes. None stands for any height."""
    if len(widths) > 1 and getattr(value, "ndim", 0) in (1, 2):
        value = list(value)  # type: ignore[arg-type]
    blocks = []
    for i, (entry, height, width) in enumerate(zip(per_player(name, value, len(widths)), heights, widths, strict=True)):
        blocks.append(as_matrix(f"{name}[{i}]", entry, "column" if width == 1 else "row"))
        require_shape(f"{name}[{i}]", blocks[i], (height or blocks[i].shape[-2], width), reason)
    return tuple(blocks)


def _selections(graph: Graph | None, states: IndexLists | None, players: int, n: int) -> list[np.ndarray]:
    """C_i: the rows of the identity for the states of player i and of those it sees, in the order of the state."""
    if states is None and n % players:
        raise ValueError(f"The {n} states do not split evenly among {players} players. List each player's in states.")
    owned = _index_lists("states", np.split(np.arange(n), players) if states is None else states, players, n)
    neighbours = [[]] * players if graph is None else _index_lists("graph", _as_lists(graph, players), players, players)
    seen = [sorted({state for j in (i, *others) for state in owned[j]}) for i, others in enumerate(neighbours)]
    if [] in seen:
        i = seen.index([])
        raise ValueError(f"Player {i + 1} sees no state. Give it one in states[{i}], or a neighbour in graph[{i}].")
    identity = np.eye(n, dtype=int)
    return [identity[rows] for rows in seen]


def _as_lists(graph: Graph, players: int) -> IndexLists:
    """Only an array is an adjacency matrix: as nested lists, [[0, 1], [1, 0]] could be read either way."""
    if isinstance(graph, Mapping):
        if strangers := [key for key in graph if key not in range(players)]:
            raise ValueError(f"graph has the key {strangers[0]!r}, but the players are numbered 0 to {players - 1}.")
        return [graph.get(i, ()) for i in range(players)]
    if not isinstance(graph, np.ndarray | jax.Array):
        return graph
    if graph.shape != (players, players):
        raise ValueError(
            f"graph has shape {graph.shape}, but an adjacency matrix needs shape {(players, players)}. "
            "Pass lists to name the players that each one sees."
        )
    return [np.flatnonzero(row) for row in np.asarray(graph)]


def _index_lists(name: str, value: IndexLists, players: int, count: int) -> list[list[int]]:
    """Per player, a list of different indices below `count`. A lone index is a list of one."""
    entries = list(value) if isinstance(value, Iterable) else [value]
    if len(entries) != players:
        raise ValueError(f"{name} needs one entry per player, which makes {players}, but it has {len(entries)}.")
    lists = [np.asarray(list(entry) if isinstance(entry, Iterable) else [entry]).tolist() for entry in entries]
    for i, indices in enumerate(lists):
        if not all(type(k) is int and 0 <= k < count for k in indices) or len(set(indices)) < len(indices):
            hint = " Pass an adjacency matrix as a NumPy array." if name == "graph" else ""
            raise ValueError(f"{name}[{i}] must list different indices from 0 to {count - 1}, but is {indices}.{hint}")
    return lists
