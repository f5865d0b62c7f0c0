"""Measured data in place of a model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jnzs.problem.arrays import as_matrix, as_sample_time, matrix_batch_shape, named, per_player, require_shape


class Facts(NamedTuple):
    """What was learnt about a log while it was compressed."""

    samples: Any
    skipped: Any
    misfit: Any
    step: Any  # The length of the steps that `Evidence.change` belongs to; zero if it equals delta_x.
    symptoms: Any
    glitch: Any
    condition: Any = 0.0


class Evidence(eqx.Module):
    """What a log's `Data` remember of it. All are matrices, so that they batch like the rest.

    With both stacks cut into square blocks, Cov(change[i, a], change[j, b]) = Σ_t left_t[a, b] right_t[i, j].
    """

    change: Float[Array, "*batch n intervals"]  # delta_x as measured, before the correction of the trapezoid rule.
    left: Float[Array, "*batch terms*intervals intervals"]
    right: Float[Array, "*batch terms*n n"]
    facts: Float[Array, "*batch 1 facts"]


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
    evidence: Evidence | None = eqx.field(repr=False)

    def __init__(
        self, delta_x: Any, x: Any, u: Any, y: Any = None, dt: float | None = None, *, evidence: Evidence | None = None
    ) -> None:
        self.evidence = evidence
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

    @staticmethod
    def from_samples(t: Any, x: Any, u: Any, y: Any = None, *, hold: str = "auto", discrete: bool = False) -> "Data":
        """Data from a sampled log, with n + m columns that sensor noise on the states does not bias.

        Args:
            t: the increasing sample times. They may be uneven, and samples may be missing.
            x: the states, a row per sample.
            u: per player, its inputs, a row per sample. They may come from a stabilising controller.
            y: per player, its outputs, a row per sample; needed for observers only.
            hold: what the inputs do between samples. "held" keeps each row's value until the next row, "linear"
                joins the rows by lines, and "smooth" by a spline. "auto" takes them as held unless the log shows
                otherwise.
            discrete: whether to describe the plant in discrete time, with the sample time of `t`.

        For several runs, pass a list with one entry per run as each of `t`, `x`, `u` and `y`. A log that does not look
        linear, or that cannot support gains, draws a warning; `jnzs.diagnose` gives the full report.
        """
        from jnzs.data.sampled.samples import from_samples  # That module builds on this one.

        return from_samples(t, x, u, y, hold, discrete)

    @staticmethod
    def pool(parts: Iterable["Data"]) -> "Data":
        """The data of several experiments on one plant. No part needs to be exciting by itself.

        Logs are weighted by their noise. Plain data matrices are put side by side.
        """
        from jnzs.data.sampled.samples import pool

        return pool(parts)

    def _matrices(self) -> dict[str, Array]:
        return named("delta_x", self.delta_x) | named("x", self.x) | named("u", self.u) | named("y", self.y)

    @property
    def drift(self) -> Float[Array, "*batch n"] | None:
        """The constant c in dx/dt = A x + Σ B[i] u_i + c that a log's operating point amounts to, or None."""
        return None

    @property
    def delay(self) -> float:
        """The longest input delay that was taken out of a log, in units of time."""
        return 0.0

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
