"""One game over a finite horizon: what holds at each time, and at the end."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jnzs.finite_horizon.play import Play, Stack
from jnzs.game.instant import is_convex, is_regular
from jnzs.game.stacked import Game, Values, is_affine, stack_affine_game, stack_game
from jnzs.game.validate import validate
from jnzs.numerics.matrices import Scalar, sym
from jnzs.numerics.precision import epsilon
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Code, Status, first_failure
from jnzs.problem.varying import Varying, at_time, sample_of

Times = Float[Array, " times"]

_ROUNDINGS = 8  # Two computed times that differ by so many roundings are the same time.


class Instant(NamedTuple):
    """The game at one time, and whether its matrices are valid."""

    game: Game
    code: Code


class Horizon(eqx.Module):
    """Each player pays its running cost from ts[0] to ts[-1], and then its terminal form."""

    parts: tuple[Model | Varying[Model], Costs | Varying[Costs]] | Instant  # An `Instant` if nothing varies.
    terminal: Stack  # What `play` runs back from.
    ts: Times
    jumps: Float[Array, " jumps"] | None
    samples: int | None = eqx.field(static=True)  # The number of steps, in discrete time.
    dt: float | None = eqx.field(static=True)
    affine: bool = eqx.field(static=True)  # Whether the state is (x, 1).
    leader: int | None = eqx.field(static=True)
    play: Play = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model | Varying[Model],
        costs: Costs | Varying[Costs],
        terminal: Values,
        ts: Times,
        *,
        jumps: Float[Array, " jumps"] | None,
        samples: int | None,
        leader: int | None,
        play: Play,
    ) -> "Horizon":
        horizon = Horizon(
            parts=(model, costs),
            terminal=play.start(sym(terminal)),
            ts=ts.astype(terminal.dtype),
            jumps=None if jumps is None else jumps.astype(terminal.dtype),
            samples=samples,
            dt=sample_of(model).dt,
            affine=is_affine(sample_of(model), sample_of(costs)),
            leader=leader,
            play=play,
        )
        varies = isinstance(model, Varying) or isinstance(costs, Varying)
        return horizon if varies else dataclasses.replace(horizon, parts=horizon.at(horizon.start))

    @property
    def start(self) -> Scalar:
        return self.ts[0]

    @property
    def end(self) -> Scalar:
        return self.ts[-1]

    @property
    def varies(self) -> bool:
        return not isinstance(self.parts, Instant)

    def at(self, t: Scalar) -> Instant:
        if isinstance(self.parts, Instant):
            return self.parts
        given = self._stacked(t)
        return Instant(game=_symmetric(given), code=_status(jax.lax.stop_gradient(given)))

    def game(self, t: Scalar) -> Game:
        """The game at t. In discrete time it governs the step from t to t + dt."""
        return self.parts.game if isinstance(self.parts, Instant) else _symmetric(self._stacked(t))

    def nodes(self) -> tuple[Float[Array, " nodes"], Int[Array, " times"] | np.ndarray]:
        """ts and the jumps in order, which no integration step may pass over; and where ts are among them."""
        if self.jumps is None:
            return self.ts, np.arange(len(self.ts))
        times = jnp.concatenate([self.ts, jnp.clip(self.jumps, self.start, self.end)])
        order = jnp.argsort(times)
        return times[order], jnp.argsort(order)[: len(self.ts)]

    def sample_times(self) -> Float[Array, " samples+1"]:
        """start + k dt, but ts or a jump where they differ from that by rounding alone.

        3 × 0.3 is less than 0.9, and must not fall on the wrong side of a jump there.
        """
        assert self.samples is not None and self.dt is not None
        grid = self.start + self.dt * jnp.arange(self.samples + 1, dtype=self.ts.dtype)
        times = grid
        for marks in [self.ts] if self.jumps is None else [self.ts, self.jumps]:
            k = jnp.clip(jnp.round((marks - self.start) / self.dt), 0, self.samples).astype(jnp.int32)
            same = jnp.abs(marks - grid[k]) <= rounding_of_times(self.start, self.end)
            times = times.at[jnp.where(same, k, len(grid))].set(marks, mode="drop")
        return times

    def _stacked(self, t: Scalar) -> Game:
        model, costs = (at_time(part, t) for part in self.parts)
        game = (stack_affine_game if self.affine else stack_game)(model, costs, self.leader)
        return jax.tree.map(lambda matrix: matrix.astype(self.terminal.dtype), game)


def rounding_of_times(earlier: Scalar, later: Scalar) -> Scalar:
    return jax.lax.stop_gradient(_ROUNDINGS * epsilon(later.dtype) * jnp.maximum(jnp.abs(earlier), jnp.abs(later)))


def _symmetric(game: Game) -> Game:
    return dataclasses.replace(game, form=sym(game.form))


def _status(game: Game) -> Code:
    """In continuous time G does not depend on P, so a leader's conditions can be judged beforehand."""
    code = validate(game)
    if game.discrete or game.leader is None:
        return code
    return first_failure(
        (code != Status.SUCCESS, code),
        (~is_regular(game, game.Q), Status.SINGULAR_COUPLING),
        (~is_convex(game, game.Q), Status.NOT_CONVEX),
    )
