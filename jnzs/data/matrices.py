"""Measured data in place of a model."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jnzs.problem.arrays import as_matrix, as_sample_time, matrix_batch_shape, named, per_player, require_shape


class Data(eqx.Module):
    """Data matrices with delta_x = A x + Σ B[i] u[i] and y[i] = C[i] x, a column per interval.

    Args:
        delta_x: the change of the state over each interval.
        x: the integral of the state over each interval.
        u: per player, the integral of its input.
        y: per player, the integral of its output; needed for observers only.
        dt: the sample time of a discrete-time plant. Then `x`, `u` and `y` hold samples, and `delta_x` is the
            next state less `x`.

    A vector is a single row. Any matrix may carry leading batch axes, for `solve_batch`.
    """

    delta_x: Float[Array, "*batch n intervals"]
    x: Float[Array, "*batch n intervals"]
    u: tuple[Float[Array, "*batch m_i intervals"], ...]
    y: tuple[Float[Array, "*batch p_i intervals"], ...] | None
    dt: float | None = eqx.field(static=True)

    def __init__(self, delta_x: Any, x: Any, u: Any, y: Any = None, dt: float | None = None) -> None:
        self.delta_x = as_matrix("delta_x", delta_x, "row")
        self.x = as_matrix("x", x, "row")
        self.u = tuple(as_matrix(f"u[{i}]", entry, "row") for i, entry in enumerate(per_player("u", u)))
        outputs = None if y is None else per_player("y", y, len(self.u))
        self.y = None if outputs is None else tuple(as_matrix(f"y[{i}]", c, "row") for i, c in enumerate(outputs))
        self.dt = as_sample_time(dt)
        columns, reason = self.x.shape[-1], f"x has shape {self.x.shape}, with a column per interval"
        require_shape("delta_x", self.delta_x, (self.states, columns), reason)
        for name, matrix in (named("u", self.u) | named("y", self.y)).items():
            require_shape(name, matrix, (matrix.shape[-2], columns), reason)
        matrix_batch_shape(self._matrices())

    def _matrices(self) -> dict[str, Array]:
        return named("delta_x", self.delta_x) | named("x", self.x) | named("u", self.u) | named("y", self.y)

    @property
    def states(self) -> int:
        return self.x.shape[-2]

    @property
    def players(self) -> int:
        return len(self.u)

    @property
    def inputs(self) -> tuple[int, ...]:
        """The number of inputs of each player."""
        return tuple(entry.shape[-2] for entry in self.u)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return matrix_batch_shape(self._matrices())
