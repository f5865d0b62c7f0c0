"""What a solver is given for one game, and what it hands back."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.data.fit import Columns
from jnzs.game.scaling import Units
from jnzs.game.stacked import Gains, Game, Values, split_gains, stack_game
from jnzs.game.validate import validate
from jnzs.numerics.batching import core_rank
from jnzs.numerics.matrices import Count, Flag, Scalar
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Code, Status, first_failure


class Task(eqx.Module):
    """The quadratic part of a game as the user gave it, with a fitted model in place of data."""

    model: Model
    costs: Costs
    K0: tuple[Float[Array, "*batch m_i n"], ...] | None
    data: Columns | None  # For a solver that works on the data themselves.
    leader: int | None = eqx.field(static=True)
    code: Code | None = core_rank(0)  # The status of the data that the model was fitted to.

    def game(self) -> Game:
        return stack_game(self.model, self.costs, self.leader)

    def start(self, game: Game) -> Gains | None:
        return None if self.K0 is None else jnp.concatenate(self.K0, 0, game.A.dtype)

    def validate(self, game: Game) -> Code:
        code = validate(game, self.start(game))
        return code if self.code is None else first_failure((self.code != Status.SUCCESS, self.code), (True, code))


class Answer(NamedTuple):
    """An answer in natural units."""

    K: Gains
    P: Values
    code: Code
    residual: Scalar
    steps: Count
    shift: Scalar  # A shift that suits the closed loop's Cayley transform.


class Outcome(eqx.Module):
    """An answer in the user's units, with what further attempts and the derivative need."""

    K: tuple[Float[Array, "*batch m_i n"], ...]
    P: tuple[Float[Array, "*batch n n"], ...]
    code: Code = core_rank(0)
    residual: Scalar = core_rank(0)
    steps: Count = core_rank(0)
    shift: Scalar = core_rank(0)
    units: Units = core_rank(1)

    def in_natural_units(self) -> Answer:
        K, P = jnp.concatenate(self.K) / self.units.of_gains, jnp.stack(self.P) / self.units.of_values
        return Answer(K=K, P=P, code=self.code, residual=self.residual, steps=self.steps, shift=self.shift)


def for_user(answer: Answer, game: Game, units: Units, meaningful: Flag) -> Outcome:
    """From natural units to the user's. Whatever is not meaningful or not finite becomes zero."""
    K, P = answer.K * units.of_gains, answer.P * units.of_values
    shown = meaningful & jnp.isfinite(K).all() & jnp.isfinite(P).all()
    return Outcome(
        K=split_gains(jnp.where(shown, K, 0), game.inputs),
        P=jnp.unstack(jnp.where(shown, P, 0)),
        code=jnp.where(shown | (answer.code != Status.SUCCESS), answer.code, np.int32(Status.INACCURATE)),
        residual=jnp.where(shown & (answer.residual < jnp.inf), answer.residual, jnp.inf),
        steps=answer.steps,
        shift=answer.shift,
        units=units,
    )
