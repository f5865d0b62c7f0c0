"""A game with its players stacked, so that the solvers' size does not grow with their number."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.data.plant import System, require_system
from jnzs.laned.layout import SINGLE, Layout
from jnzs.problem.arrays import as_matrix, common_batch_shape, per_player, require_shape
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model


class Units(NamedTuple):
    """x = state · x̃, u = input · ũ and J_i = cost[i] · J̃_i; the first two are columns."""

    state: Array
    input: Array
    cost: Array

    def of_gains(self, la: Layout) -> Array:
        """K = of_gains · K̃, entry by entry."""
        return self.input * la.t(1 / self.state)

    def of_values(self, la: Layout) -> Array:
        """P = of_values · P̃, entry by entry."""
        return self.cost * (1 / self.state * la.t(1 / self.state))


class Game(eqx.Module):
    """With all m inputs in one vector u, player i pays x'Q[i]x + 2 u'cross[i]x + u'R[i]u. No discount is left.

    Players are on the first axis of Q, R and cross. Gains are stacked likewise: K is m×n.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    cross: Array | None
    inputs: tuple[int, ...] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    inputs_coupled: bool = eqx.field(static=True)  # Whether any R[i] may have blocks off its diagonal.
    la: Layout = eqx.field(static=True, default=SINGLE)
    own_inverse: Array | None = None  # The block diagonal of the R_ii⁻¹, once it is known: each inverse compiles apart.

    @property
    def states(self) -> int:
        return self.A.shape[self.la.row]

    @property
    def players(self) -> int:
        return len(self.inputs)

    @property
    def owns(self) -> np.ndarray:
        """Per player, the column that marks its inputs."""
        owner = np.repeat(np.arange(self.players), self.inputs)
        return self.la.constant((np.arange(self.players)[:, None] == owner)[..., None])

    @property
    def same_owner(self) -> np.ndarray:
        """The m×m mask of the diagonal blocks."""
        return (self.owns & self.owns.swapaxes(self.la.row, self.la.col)).any(0)

    def own_rows(self, stack: Array) -> Array:
        """The matrix whose rows for player i's inputs come from stack[i]."""
        return jnp.sum(stack, 0, where=self.owns)

    def packed(self, la: Layout) -> "Game":
        """From arrays with a leading batch axis to the layout `la`."""
        return dataclasses.replace(jax.tree.map(la.pack, self), la=la)

    def unpacked(self) -> "Game":
        return dataclasses.replace(jax.tree.map(self.la.unpack, self), la=SINGLE)

    def in_units(self, units: Units) -> "Game":
        t, (d, e, c) = self.la.t, units
        return dataclasses.replace(
            self,
            A=self.A * (1 / d) * t(d),
            B=self.B * (1 / d) * t(e),
            Q=self.Q * (d * t(d)) * (1 / c),
            R=self.R * (e * t(e)) * (1 / c),
            cross=None if self.cross is None else self.cross * e * t(d) * (1 / c),
            own_inverse=None if self.own_inverse is None else self.own_inverse * self.own_rows(c) / (e * t(e)),
        )


def check_problem(system: System, costs: Costs) -> tuple[int, ...]:
    """Check that the system and the costs belong together, and return their common batch shape."""
    require_system(system)
    if not isinstance(costs, Costs):
        raise TypeError(f"The costs must be a jnzs.Costs, not {type(costs).__name__}.")
    if system.players != costs.players:
        raise ValueError(f"The system has {system.players} players, but the costs have {costs.players}.")
    n, inputs = system.states, system.inputs
    if (n, inputs) != (costs.states, costs.inputs):
        shown = (("A", system.A), ("B", system.B)) if isinstance(system, Model) else (("x", system.x), ("u", system.u))
        (plant, matrix), (name, drives) = shown
        require_shape("Q[0]", costs.Q[0], (n, n), f"{plant} has shape {matrix.shape}")
        for i, m in enumerate(inputs):
            require_shape(f"R[{i}][{i}]", costs.R[i][i], (m, m), f"{name}[{i}] has shape {drives[i].shape}")
    return common_batch_shape({"the system": system.batch_shape, "the costs": costs.batch_shape})


def as_gains(name: str, gains: Any, system: System) -> tuple[Array, ...]:
    """A user's gains, one m_i×n matrix per player; a vector is a single row."""
    if system.players > 1 and getattr(gains, "ndim", 0) in (1, 2):
        gains = list(gains)
    entries = tuple(as_matrix(f"{name}[{i}]", k, "row") for i, k in enumerate(per_player(name, gains, system.players)))
    for i, (gain, m) in enumerate(zip(entries, system.inputs, strict=True)):
        require_shape(f"{name}[{i}]", gain, (m, system.states), "a gain has a row per input and a column per state")
    return entries


def join(matrices: Sequence[Array], axis: int) -> Array:
    """Concatenate matrices, broadcasting their batch axes."""
    batch = np.broadcast_shapes(*{matrix.shape[:-2] for matrix in matrices})
    return jnp.concatenate(
        [x if x.shape[:-2] == batch else jnp.broadcast_to(x, batch + x.shape[-2:]) for x in matrices], axis
    )


def split_gains(K: Array, inputs: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(jnp.split(K, np.cumsum(inputs[:-1], dtype=int), -2))


def stack_game(model: Model, costs: Costs) -> Game:
    """Stack the players and fold the discount into the plant. Batch axes stay in front, where a matrix has them."""
    dtype = jnp.result_type(*{leaf.dtype for leaf in jax.tree.leaves((model.A, model.B, costs))})
    model, costs = jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), (model, costs))
    inputs, each = model.inputs, range(model.players)
    edges = np.cumsum([0, *inputs]).tolist()

    def by_player(entry: Callable[[int], Array]) -> Array:
        tall = join([entry(i) for i in each], -2)
        return tall.reshape(*tall.shape[:-2], len(each), tall.shape[-2] // len(each), tall.shape[-1])

    def placed(block: Array, above: int, j: int, below: int = 0) -> Array:
        return jnp.pad(block, [(0, 0)] * (block.ndim - 2) + [(above, below), (edges[j], edges[-1] - edges[j + 1])])

    R = join([placed(by_player(functools.partial(_entry, costs.R, j)), 0, j) for j in each], -2)
    for i, table in enumerate(costs.input_cross or ()):
        for j, row in enumerate(table):
            for k, block in enumerate(row):
                if block is not None:
                    term = placed(block, edges[j], k, edges[-1] - edges[j + 1])[..., None, :, :]
                    R = R + jnp.where((np.arange(len(each)) == i)[:, None, None], term + term.mT, 0)
    cross = None
    if costs.cross is not None:
        cross = join([by_player(functools.partial(_entry, costs.cross, j)) for j in each], -1).mT
    A, B = model.A, join(model.B, -1)
    if costs.discount is not None:
        half = costs.discount[..., None, None] / 2
        if model.dt is None:
            A = A - half * jnp.eye(model.states, dtype=dtype)
        else:
            A, B = A * jnp.exp(-half * model.dt), B * jnp.exp(-half * model.dt)
    Q = by_player(costs.Q.__getitem__)
    return Game(A, B, Q, R, cross, inputs, model.dt is not None, costs.input_cross is not None)


def _entry(table: Sequence[Sequence[Array]], j: int, i: int) -> Array:
    return table[i][j]
