"""One game over a finite horizon: what holds at each time, and at the end."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax

from jnzs.finite_horizon.grid import Grid, Jumps
from jnzs.finite_horizon.play import Play, Stack
from jnzs.game.instant import is_convex, is_regular
from jnzs.game.stacked import Game, Values, is_affine, stack_affine_game, stack_game
from jnzs.game.validate import validate
from jnzs.numerics.matrices import Scalar, sym
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Code, Status, first_failure
from jnzs.problem.varying import Varying, at_time, sample_of


class Instant(NamedTuple):
    """The game at one time, and whether its matrices are valid."""

    game: Game
    code: Code


class Horizon(eqx.Module):
    """Each player pays its running cost from the first node to the last, and then its terminal form."""

    parts: tuple[Model | Varying[Model], Costs | Varying[Costs]] | Instant  # An `Instant` if nothing varies.
    terminal: Stack  # What `play` runs back from.
    grid: Grid
    affine: bool = eqx.field(static=True)  # Whether the state is (x, 1).
    leader: int | None = eqx.field(static=True)
    play: Play = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model | Varying[Model],
        costs: Costs | Varying[Costs],
        terminal: Values,
        grid: Grid,
        leader: int | None,
        play: Play,
    ) -> "Horizon":
        horizon = Horizon(
            parts=(model, costs),
            terminal=play.start(sym(terminal)),
            grid=grid,
            affine=is_affine(sample_of(model), sample_of(costs)),
            leader=leader,
            play=play,
        )
        varies = isinstance(model, Varying) or isinstance(costs, Varying)
        return horizon if varies else dataclasses.replace(horizon, parts=horizon.at(horizon.start))

    @property
    def start(self) -> Scalar:
        return self.grid.nodes[0]

    @property
    def end(self) -> Scalar:
        return self.grid.nodes[-1]

    @property
    def jumps(self) -> Jumps:
        return self.grid.jumps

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

    def _stacked(self, t: Scalar) -> Game:
        assert not isinstance(self.parts, Instant)
        model, costs = at_time(self.parts[0], t), at_time(self.parts[1], t)
        game = (stack_affine_game if self.affine else stack_game)(model, costs, self.leader)
        return jax.tree.map(lambda matrix: matrix.astype(self.terminal.dtype), game)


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
