"""Read the arguments of `Costs`, in all the forms that users type them."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, cast

import numpy as np

from jnzs.problem.arrays import (
    Numeric,
    PerPlayer,
    Read,
    is_bare,
    is_row_of_numbers,
    is_table_of_numbers,
    is_traced,
    label,
    on_host,
    per_player,
    read_array,
    read_entries,
    read_matrix,
    read_square,
    read_vector,
    require_shape,
)
from jnzs.problem.warn import warn_user

Row: TypeAlias = tuple[Read, ...]  # An array for each player.
Table: TypeAlias = tuple[Row, ...]
Typed: TypeAlias = list[Numeric | None]  # What a user gave for each player.


def entries(name: str, value: PerPlayer | None, players: int) -> Typed:
    """One entry per player. With several players, the first axis of an array counts them."""
    if value is None:
        return [None] * players
    if players > 1 and getattr(value, "ndim", 0) > 0 and not hasattr(value, "toarray"):
        value = list(cast(Iterable[Numeric], value))
    return list(per_player(name, value, players))


def vector_entries(name: str, value: PerPlayer | None, players: int) -> Typed:
    """As `entries`, where a single player's vector need not be inside a list."""
    return [value] if players == 1 and is_row_of_numbers(value) else entries(name, value, players)


def state_weights(Q: PerPlayer) -> list[Read]:
    """Each player's Q, as `_weight` reads it."""
    weights = [_weight(f"Q[{i}]", q) for i, q in enumerate(per_player("Q", Q))]
    if is_table_of_numbers(Q) and len(weights) > 1 and np.array_equal(np.asarray(Q), np.asarray(Q).T):
        warn_user(
            "Q is read as a list of the players' diagonals, not as one matrix. To give all players one matrix, "
            f"write [Q] * {len(weights)}. If the diagonals are meant, write each as numpy.diag([...])."
        )
    return weights


def input_weights(R: PerPlayer, players: int) -> list[list[Read | None]]:
    """The table R[i][j], as `_weight` reads it, with None for a weight on another player's input that is zero."""
    return [
        [
            None if i != j and is_zero(entry) else _weight(f"R[{i}][{j}]", entry)
            for j, entry in enumerate(_weight_row(i, row, players))
        ]
        for i, row in enumerate(entries("R", R, players))
    ]


def _weight_row(i: int, row: Numeric | None, players: int) -> Typed:
    """The row R[i]. A lone number, matrix or diagonal stands for the player's own weight.

    A list with a number for each player is the row, not a diagonal.
    """
    if isinstance(row, list | tuple):
        is_square = is_table_of_numbers(row) and len(row[0]) == len(row)
        lone = is_square or (is_row_of_numbers(row) and len(row) != players)
    else:
        lone = is_bare(row) and getattr(row, "shape", None) != (players,)
    return [row if j == i else None for j in range(players)] if lone else entries(f"R[{i}]", row, players)


def _weight(name: str, value: Numeric | None) -> Read:
    """A square matrix, for which a vector gives the diagonal; or a number, whose size is still open."""
    weight = read_entries(name, value)
    if weight.ndim == 0:
        return weight
    if weight.ndim == 1 and weight.size > 0:
        return on_host(weight)[:, None] * np.eye(weight.size, dtype=weight.dtype)
    return read_square(name, weight)


def size_from(weights: Iterable[Read | None], vectors: Iterable[tuple[str, Numeric | None]]) -> int:
    """The size of the first weight that is no number, or else that of the first named vector, or else one."""
    for weight in weights:
        if weight is not None and weight.ndim:
            return weight.shape[-1]
    for name, vector in vectors:
        if not is_zero(vector) and (shape := read_entries(name, vector).shape):
            return shape[-1]
    return 1


def times_identity(weight: Read, size: int) -> Read:
    """A number, or a batch of 1×1 matrices, times the identity."""
    return on_host(weight) * np.broadcast_to(np.eye(size, dtype=weight.dtype), (*weight.shape[:-2], size, size))


def refuse_an_ambiguous_row(i: int, row: Sequence[Read | None], inputs: int) -> None:
    """R[i] = [1, 2] weighs two players, but one who has two inputs may well have meant it as its diagonal."""

    def is_a_number(weight: Read | None) -> bool:
        if weight is None or is_traced(weight):
            return False
        matrix = np.atleast_2d(np.asarray(weight))
        return bool(matrix.any()) and np.array_equal(matrix, times_identity(matrix[..., :1, :1], matrix.shape[-1]))

    if inputs == len(row) > 1 and all(map(is_a_number, row)):
        raise ValueError(
            f"{label(f'R[{i}]')} holds {inputs} numbers, which could be its weights on the {inputs} players or on its "
            f"own {inputs} inputs. Write R[{i}][{i}] as a matrix, with numpy.eye or numpy.diag."
        )


def is_zero(value: Numeric | None) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value == 0)


@dataclasses.dataclass(frozen=True)
class TermReader:
    """Gives each term of the costs its full shape, once the sizes of the game are known."""

    states: int
    inputs: tuple[int, ...]
    own_weights: Sequence[Read]  # A player's zeros get the batch axes of its R_ii, so that vmap can map every leaf.

    def square(self, name: str, weight: Read, size: int) -> Read:
        matrix = weight if weight.ndim else times_identity(weight, size)
        require_shape(name, matrix, (size, size), self._sizes)
        return matrix

    def input_weights(self, R: Sequence[Sequence[Read | None]]) -> Table:
        return tuple(
            tuple(
                self._zeros(i, m, m) if weight is None else self.square(f"R[{i}][{j}]", weight, m)
                for j, (weight, m) in enumerate(zip(row, self.inputs, strict=True))
            )
            for i, row in enumerate(R)
        )

    def cross(self, cross: PerPlayer) -> Table:
        return self._table("cross", cross, lambda name, i, j, value: self._block(name, i, value, self.states, j))

    def input_cross(self, input_cross: PerPlayer) -> tuple[tuple[tuple[Read | None, ...], ...], ...]:
        def pairs(i: int, j: int, value: Numeric | None) -> tuple[Read | None, ...]:
            name = f"input_cross[{i}][{j}]"
            blocks = self._entries(name, value)
            if not is_zero(blocks[j]):
                raise ValueError(
                    f"{label(name)}[{j}] must be None: a weight on one player's input belongs in R[{i}][{j}]."
                )
            return tuple(
                None if is_zero(block) else self._block(f"{name}[{k}]", i, block, self.inputs[j], k)
                for k, block in enumerate(blocks)
            )

        return tuple(
            tuple(pairs(i, j, value) for j, value in enumerate(self._entries(f"input_cross[{i}]", row)))
            for i, row in enumerate(self._entries("input_cross", input_cross))
        )

    def state_vectors(self, name: str, vectors: PerPlayer) -> Row:
        reason = f"{name} lists a vector for each player, with an entry for each row of Q"
        typed = vector_entries(name, vectors, len(self.inputs))
        return tuple(self._vector(f"{name}[{i}]", i, value, self.states, reason) for i, value in enumerate(typed))

    def nominal_inputs(self, vectors: PerPlayer) -> Row:
        typed = vector_entries("nominal_input", vectors, len(self.inputs))
        return tuple(
            self._vector(f"nominal_input[{j}]", j, value, self.inputs[j], self._sizes) for j, value in enumerate(typed)
        )

    def input_linear(self, table: PerPlayer) -> Table:
        return self._table(
            "input_linear", table, lambda name, i, j, value: self._vector(name, i, value, self.inputs[j], self._sizes)
        )

    def constants(self, constant: PerPlayer) -> Row:
        typed = self._entries("constant", constant)
        return tuple(self._zeros(i) if is_zero(d) else read_array(f"constant[{i}]", d) for i, d in enumerate(typed))

    @property
    def _sizes(self) -> str:
        return f"there are {self.states} states and the input sizes are {list(self.inputs)}"

    def _entries(self, name: str, value: PerPlayer | None) -> Typed:
        return entries(name, value, len(self.inputs))

    def _table(self, name: str, table: PerPlayer, read: Callable[[str, int, int, Numeric | None], Read]) -> Table:
        return tuple(
            tuple(read(f"{name}[{i}][{j}]", i, j, value) for j, value in enumerate(self._entries(f"{name}[{i}]", row)))
            for i, row in enumerate(self._entries(name, table))
        )

    def _block(self, name: str, i: int, value: Numeric | None, height: int, j: int) -> Read:
        """A block of player i's cost that multiplies player j's input."""
        width = self.inputs[j]
        if is_zero(value):
            return self._zeros(i, height, width)
        block = read_matrix(name, value, "column" if width == 1 else "row" if height == 1 else None)
        require_shape(name, block, (height, width), self._sizes)
        return block

    def _vector(self, name: str, i: int, value: Numeric | None, size: int, reason: str) -> Read:
        return self._zeros(i, size) if is_zero(value) else read_vector(name, value, size, reason)

    def _zeros(self, i: int, *shape: int) -> Read:
        own = self.own_weights[i]
        return np.zeros((*own.shape[:-2], *shape), own.dtype)
