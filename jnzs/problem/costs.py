"""The players' quadratic costs."""

import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.numerics.batching import batch_shapes, core_rank
from jnzs.problem.arrays import (
    as_array,
    as_matrix,
    as_square,
    as_vector,
    common_batch_shape,
    named,
    per_player,
    require_shape,
)


class Costs(eqx.Module):
    """J_i = ∫ exp(−discount·t) (x'Q[i]x + Σ_j u_j'R[i][j]u_j + 2 Σ_j x'cross[i][j]u_j) dt.

    In discrete time the integral is the plain sum over steps, with t = k·dt.

    Args:
        Q: one symmetric n×n state weight per player. It may be indefinite.
        R: `R[i][j]` is player i's symmetric weight on player j's input; None means zero. `R[i][i]` must be
            positive definite. A single matrix or number in place of the row `R[i]` is `R[i][i]`.
        cross: `cross[i][j]` is n×m_j; None means zero.
        discount: the discount rate per unit of time, shared by all players.
        input_cross: `input_cross[i][j][k]` is m_j×m_k and adds 2 u_j' input_cross[i][j][k] u_k to player i's
            cost, for j ≠ k. None at any level means zero.
        target: per player, the state x̄_i that it wants: x − x̄_i replaces x in its quadratic terms.
        linear: per player, a vector q_i that adds 2 q_i'x to its cost.
        input_linear: `input_linear[i][j]` is a vector r_ij that adds 2 r_ij'u_j to player i's cost.
        nominal_input: per player, an input ū_j that is free: u_j − ū_j replaces u_j in all quadratic terms.
        constant: per player, a number that adds to its running cost.

    Any matrix, and the discount, may carry leading batch axes, for `solve_batch`.
    """

    Q: tuple[Float[Array, "*batch n n"], ...]
    R: tuple[tuple[Float[Array, "*batch m_j m_j"], ...], ...]
    cross: tuple[tuple[Float[Array, "*batch n m_j"], ...], ...] | None
    discount: Float[Array, "*batch"] | None = core_rank(0)
    input_cross: tuple[tuple[tuple[Float[Array, "*batch m_j m_k"] | None, ...], ...], ...] | None
    target: tuple[Float[Array, "*batch n"], ...] | None = core_rank(1)
    linear: tuple[Float[Array, "*batch n"], ...] | None = core_rank(1)
    input_linear: tuple[tuple[Float[Array, "*batch m_j"], ...], ...] | None = core_rank(1)
    nominal_input: tuple[Float[Array, "*batch m_j"], ...] | None = core_rank(1)
    constant: tuple[Float[Array, "*batch"], ...] | None = core_rank(0)

    def __init__(
        self,
        Q: Any,
        R: Any,
        cross: Any = None,
        discount: Any = None,
        input_cross: Any = None,
        *,
        target: Any = None,
        linear: Any = None,
        input_linear: Any = None,
        nominal_input: Any = None,
        constant: Any = None,
    ) -> None:
        self.Q = tuple(as_square(f"Q[{i}]", q) for i, q in enumerate(per_player("Q", Q)))
        n, players = self.states, self.players
        for name, q in named("Q", self.Q).items():
            require_shape(name, q, (n, n), f"Q[0] has shape {self.Q[0].shape}")

        rows = [_weight_row(i, row, players) for i, row in enumerate(_entries("R", R, players))]
        own = [as_square(f"R[{i}][{i}]", row[i]) for i, row in enumerate(rows)]
        sizes = [r.shape[-1] for r in own]

        def block(name: str, value: Any, height: int, j: int, like: Array) -> Array:
            if _is_zero(value):
                # The zeros take the batch axes of their row, so that vmap can map over every leaf.
                return jnp.zeros((*like.shape[:-2], height, sizes[j]), like.dtype)
            matrix = as_matrix(name, value, "column" if sizes[j] == 1 else "row" if height == 1 else None)
            require_shape(name, matrix, (height, sizes[j]), f"there are {n} states and the input sizes are {sizes}")
            return matrix

        def table(name: str, value: Any, heights: list[int]) -> tuple[tuple[Array, ...], ...]:
            return tuple(
                tuple(
                    block(f"{name}[{i}][{j}]", entry, heights[j], j, own[i])
                    for j, entry in enumerate(_entries(f"{name}[{i}]", row, players))
                )
                for i, row in enumerate(_entries(name, value, players))
            )

        def pairs(i: int, j: int, value: Any) -> tuple[Array | None, ...]:
            name = f"input_cross[{i}][{j}]"
            entries = _entries(name, value, players)
            if not _is_zero(entries[j]):
                raise ValueError(f"{name}[{j}] must be None: a weight on one player's input belongs in R[{i}][{j}].")
            return tuple(
                None if _is_zero(entry) else block(f"{name}[{k}]", entry, sizes[j], k, own[i])
                for k, entry in enumerate(entries)
            )

        self.R = table("R", rows, sizes)
        self.cross = None if cross is None else table("cross", cross, [n] * players)
        self.input_cross = None
        if input_cross is not None:
            self.input_cross = tuple(
                tuple(pairs(i, j, row) for j, row in enumerate(_entries(f"input_cross[{i}]", entry, players)))
                for i, entry in enumerate(_entries("input_cross", input_cross, players))
            )

        def vectors(name: str, value: Any, lengths: list[int]) -> tuple[Array, ...]:
            reason = f"there are {n} states and the input sizes are {sizes}"
            return tuple(
                jnp.zeros((*own[i].shape[:-2], length), own[i].dtype)
                if _is_zero(entry)
                else as_vector(f"{name}[{i}]", entry, length, reason)
                for i, (entry, length) in enumerate(zip(_entries(name, value, players), lengths, strict=True))
            )

        self.target = None if target is None else vectors("target", target, [n] * players)
        self.linear = None if linear is None else vectors("linear", linear, [n] * players)
        self.nominal_input = None if nominal_input is None else vectors("nominal_input", nominal_input, sizes)
        self.input_linear = self.constant = None
        if input_linear is not None:
            rows = _entries("input_linear", input_linear, players)
            self.input_linear = tuple(vectors(f"input_linear[{i}]", row, sizes) for i, row in enumerate(rows))
        if constant is not None:
            entries = _entries("constant", constant, players)
            self.constant = tuple(as_array(f"constant[{i}]", 0 if d is None else d) for i, d in enumerate(entries))
        self.discount = None if discount is None else as_array("discount", discount)
        shapes = {name: matrix.shape[:-2] for name, matrix in self._matrices().items()}
        for name in ("target", "linear", "input_linear", "nominal_input"):
            shapes |= {key: vector.shape[:-1] for key, vector in named(name, getattr(self, name)).items()}
        shapes |= {key: number.shape for key, number in named("constant", self.constant).items()}
        batch = common_batch_shape(shapes | {"discount": () if self.discount is None else self.discount.shape})
        if self.discount is not None:
            dtype = self.Q[0].dtype if isinstance(discount, numbers.Real) else self.discount.dtype
            self.discount = jnp.broadcast_to(self.discount.astype(dtype), batch)

    def _matrices(self) -> dict[str, Array]:
        weights = named("Q", self.Q) | named("R", self.R)
        return weights | named("cross", self.cross) | named("input_cross", self.input_cross)

    @property
    def states(self) -> int:
        return self.Q[0].shape[-1]

    @property
    def players(self) -> int:
        return len(self.Q)

    @property
    def inputs(self) -> tuple[int, ...]:
        """The number of inputs of each player."""
        return tuple(row[i].shape[-1] for i, row in enumerate(self.R))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*batch_shapes(self))

    @property
    def affine(self) -> bool:
        """Whether there are targets, nominal inputs, or terms that are linear or constant."""
        terms = self.target, self.linear, self.input_linear, self.nominal_input, self.constant
        return any(term is not None for term in terms)


def _is_zero(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value == 0)


def _entries(name: str, value: Any, players: int) -> list[Any]:
    """One entry per player. With several players, the first axis of an array counts them."""
    if value is None:
        return [None] * players
    if players > 1 and getattr(value, "ndim", 0) > 0:
        value = list(value)
    return per_player(name, value, players)


def _weight_row(i: int, row: Any, players: int) -> list[Any]:
    """The row R[i], where a lone number or square matrix stands for the player's own weight."""
    if isinstance(row, list | tuple):
        lone = all(
            isinstance(line, list | tuple) and len(line) == len(row) and all(isinstance(x, numbers.Real) for x in line)
            for line in row
        )
    else:
        lone = getattr(row, "ndim", 0) in (0, 2)
    return [row if j == i else None for j in range(players)] if lone else _entries(f"R[{i}]", row, players)
