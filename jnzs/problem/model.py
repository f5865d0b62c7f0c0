"""The plant."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jnzs.numerics.batching import batch_shapes, core_rank
from jnzs.problem.arrays import (
    as_matrix,
    as_sample_time,
    as_square,
    as_state,
    common_batch_shape,
    matrix_batch_shape,
    named,
    per_player,
    require_shape,
)


class Model(eqx.Module):
    """dx/dt = A x + Σ B[i] u_i + drift, or x⁺ = the same when `dt` is given; player i measures y_i = C[i] x.

    Args:
        A: the n×n state matrix.
        B: one n×m_i input matrix per player. A vector is a single input column.
        C: one p_i×n output matrix per player, needed for observers only. A vector is a single output row.
        dt: the sample time of a discrete-time plant; None for continuous time.
        drift: a constant vector with an entry per state; None means zero.

    Any matrix may carry leading batch axes, for `solve_batch`.
    """

    A: Float[Array, "*batch n n"]
    B: tuple[Float[Array, "*batch n m_i"], ...]
    C: tuple[Float[Array, "*batch p_i n"], ...] | None
    dt: float | None = eqx.field(static=True)
    drift: Float[Array, "*batch n"] | None = core_rank(1)

    def __init__(self, A: Any, B: Any, C: Any = None, dt: float | None = None, drift: Any = None) -> None:
        self.A = as_square("A", A)
        self.B = tuple(as_matrix(f"B[{i}]", b, "column") for i, b in enumerate(per_player("B", B)))
        outputs = None if C is None else per_player("C", C, len(self.B))
        self.C = None if outputs is None else tuple(as_matrix(f"C[{i}]", c, "row") for i, c in enumerate(outputs))
        self.dt = as_sample_time(dt)
        n, reason = self.states, f"A has shape {self.A.shape}"
        for name, b in named("B", self.B).items():
            require_shape(name, b, (n, b.shape[-1]), f"{reason}, and B lists one matrix per player")
        for name, c in named("C", self.C).items():
            require_shape(name, c, (c.shape[-2], n), f"{reason}, and C lists one matrix per player")
        self.drift = None if drift is None else as_state("drift", drift, n)
        batch = matrix_batch_shape(self._matrices())
        if self.drift is not None:
            common_batch_shape({"the matrices": batch, "drift": self.drift.shape[:-1]})

    def _matrices(self) -> dict[str, Array]:
        return named("A", self.A) | named("B", self.B) | named("C", self.C)

    @property
    def states(self) -> int:
        return self.A.shape[-1]

    @property
    def players(self) -> int:
        return len(self.B)

    @property
    def inputs(self) -> tuple[int, ...]:
        """The number of inputs of each player."""
        return tuple(b.shape[-1] for b in self.B)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*batch_shapes(self))
