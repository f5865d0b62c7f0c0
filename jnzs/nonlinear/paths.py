"""A nonlinear game, and the paths that it takes under affine laws."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jnzs.numerics.traced_function import TracedFunction


class NonlinearGame(eqx.Module):
    """x⁺ = step(k, x, u) from x0, where player i pays Σ_k running(k, x, u)[i] + terminal(x)[i] over `steps` steps."""

    step: TracedFunction
    running: TracedFunction
    terminal: TracedFunction
    x0: Float[Array, " n"]
    inputs: tuple[int, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    @property
    def times(self) -> Int[Array, " steps"]:
        return jnp.arange(self.steps, dtype=jnp.int32)


class Laws(NamedTuple):
    """At step k the players apply u[k] − K[k] (state − x[k])."""

    x: Float[Array, "steps n"]
    u: Float[Array, "steps m"]
    K: Float[Array, "steps m n"]


class Path(NamedTuple):
    x: Float[Array, "steps+1 n"]
    u: Float[Array, "steps m"]
    cost: Float[Array, " players"]


def roll_out(game: NonlinearGame, laws: Laws) -> Path:
    """Run the true plant under the laws."""

    def advance(x: Float[Array, " n"], now: tuple[Int[Array, ""], Laws]) -> tuple[Float[Array, " n"], tuple]:
        k, law = now
        u = law.u - jnp.sum(law.K * (x - law.x), 1)  # As a sum it fuses with the step, which a product would not.
        return game.step(k, x, u), (x, u)

    last, (x, u) = jax.lax.scan(advance, game.x0, (game.times, laws))
    cost = jnp.sum(jax.vmap(game.running)(game.times, x, u), 0) + game.terminal(last)
    return Path(x=jnp.concatenate([x, last[None]]), u=u, cost=cost)
