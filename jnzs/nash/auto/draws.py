"""The pseudo-random starts of the rescue. They are the same on every run, and more of them extend the same sequence."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jnzs.game.stacked import Game
from jnzs.nash.start import Team, form_team
from jnzs.numerics.matrices import Count, norm

BRIEF_RESTARTS = 4  # The first restarts are short. They are all that a game gets which has an answer of some kind.

# Where the first starts fail, long damped runs find more equilibria than short ones. Longer still would find a few
# more, but one game without an equilibrium would then hold up a whole batch.
_BRIEF_STEPS = 100
_LONG_STEPS = 200


class Draw(NamedTuple):
    """One start, or a table of them."""

    weights: Float[ArrayLike, "*draws players"]  # Factors on each player's fair weight …
    shares: Float[ArrayLike, "*draws players"]  # … and on its fair share.
    ridge: Float[ArrayLike, "*draws n"]
    tilt: Float[ArrayLike, "*draws n"]  # A v that adds the weight vv', to couple states that the game does not.
    damping: Float[ArrayLike, "*draws"] = 1.0
    max_steps: Float[ArrayLike, "*draws"] = 0.0
    step: Float[ArrayLike, "*draws m n"] = 0.0  # A move away from the team's gains, relative to their size.

    def pick(self, k: Count, dtype: DTypeLike) -> "Draw":
        return Draw(*(jnp.asarray(column, dtype)[k] for column in self))

    def team(self, game: Game, fair_shares: Float[Array, " players"]) -> Team:
        team = form_team(game, self.weights / fair_shares, self.shares * fair_shares, jnp.asarray(self.ridge))
        return team._replace(Q=team.Q + norm(team.Q) * jnp.outer(self.tilt, self.tilt))


@functools.cache
def restart_draws(players: int, n: int, count: int) -> Draw:
    def draw(k: int) -> Draw:
        team = _draw_team(np.random.RandomState(k), players, n, spread=(2, 4)[k // 2 % 2], ridge_decades=(-4, 0))
        if k < BRIEF_RESTARTS:
            return team._replace(damping=(0.5, 1)[k % 2], max_steps=_BRIEF_STEPS)
        return team._replace(damping=(0.5, 0.25)[k % 2], max_steps=_LONG_STEPS)

    return _table([draw(k) for k in range(count)])


@functools.cache
def newton_draws(players: int, n: int, m: int, count: int) -> Draw:
    def draw(k: int) -> Draw:
        random = np.random.RandomState(k)
        # The ridge is large, so that the team stabilises even if the players' weights are indefinite.
        team = _draw_team(random, players, n, spread=(1, 2)[k // 2 % 2], ridge_decades=(-0.5, 0.5))
        return team._replace(step=(0, 2)[k % 2] * random.standard_normal((m, n)) / (m * n) ** 0.5)

    return _table([draw(k) for k in range(count)])


def _draw_team(
    random: np.random.RandomState, players: int, n: int, spread: float, ridge_decades: tuple[float, float]
) -> Draw:
    """NumPy keeps the stream of this generator frozen."""
    weights, shares, uneven = np.split(spread * random.standard_normal(2 * players + n), [players, 2 * players])
    ridge = 10 ** random.uniform(*ridge_decades) * np.exp(uneven / 2)
    return Draw(weights=np.exp(weights), shares=np.exp(shares), ridge=ridge, tilt=uneven / (4 * n) ** 0.5)


def _table(draws: list[Draw]) -> Draw:
    return Draw(*map(np.array, zip(*draws, strict=True)))
