"""The attempts at a game that the first pass left, in their order. Each says where to start and how to iterate.

| Strategy   | Start                                                         | Steps                      |
|------------|---------------------------------------------------------------|----------------------------|
| `zero_sum` | the solution of the one Riccati equation of a zero-sum game   | mixed                      |
| `careful`  | where the first pass stopped if it came close, or else anew   | mixed                      |
| `damped`   | the gains of a team with a definite weight                    | halved, and mixed later on |
| `restart`  | the gains of a team with pseudo-random weights                | mostly damped, and mixed   |
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.game.stacked import Gains, Game
from jnzs.nash.auto.exact_iteration import Effort
from jnzs.nash.outcome import Answer
from jnzs.nash.start import Start, Team, form_team
from jnzs.numerics.inverse import checked_inverse
from jnzs.numerics.matrices import Count, Flag, Scalar, norm
from jnzs.numerics.precision import default_aim, epsilon
from jnzs.problem.status import Status

ZERO_SUM, CAREFUL, DAMPED, FIRST_RESTART = range(4)
BRIEF_RESTARTS = 4  # The first restarts are short. They are all that a game gets which has an answer of some kind.

_CAREFUL_STEPS = 60
_DAMPED_STEPS = 150
_DAMPED_PLAIN_STEPS = 8
_ROUNDINGS = 100  # By how many roundings the players' costs may fail to cancel in a zero-sum game.


class Situation(NamedTuple):
    """What a strategy may look at. All is in natural units."""

    game: Game
    shares: Float[Array, " players"]  # See `fair_shares`.
    K0: Gains | None
    last: Answer  # The most telling answer so far.
    resumable: Flag
    aim: float


class Attempt(NamedTuple):
    team: Team
    from_team: Flag  # Whether to start from the team's gains, or else from `start`.
    start: Start
    resumed: Flag  # Whether `start` is the last answer.
    effort: Effort


def zero_sum(situation: Situation) -> Attempt:
    """If J_2 = −c J_1, then P_2 = −c P_1, and P_1 solves one controller's Riccati equation with an indefinite R."""
    game = situation.game
    shares = jnp.where(np.arange(game.players) == 0, 1, -_stakes(game))
    team = Team(Q=game.Q[0], N=game.N[0], R_inverse=checked_inverse(game.R[0])[0], shares=shares)
    return _from_team(situation, team, careful_effort(situation.aim))


def is_zero_sum(game: Game) -> Flag:
    if game.players != 2 or game.leader is not None:
        return jnp.bool_(False)
    first, second = game.form
    return norm(second + _stakes(game) * first) <= _ROUNDINGS * epsilon(first.dtype) * norm(second)


def careful(situation: Situation) -> Attempt:
    """The first pass again, with exact Lyapunov solves and the whole certificate."""
    team = form_team(situation.game, 1 / situation.shares, situation.shares, slight_ridge(situation.game))
    return _from_the_start(situation, team, careful_effort(situation.aim), resume=situation.resumable)


def damped(situation: Situation) -> Attempt:
    """Half steps, from a team that weighs every state and so stabilises the plant if any gains do."""
    game, alone = situation.game, situation.game.players == 1
    # A slow pole may only look marginal for want of accuracy, so such an answer is refined as far as rounding allows.
    refine = (situation.last.code == Status.MARGINAL) & (not alone)
    effort = Effort(
        aim=jnp.where(refine, 0, situation.aim),
        max_steps=_DAMPED_STEPS,
        damping=1 if alone else 0.5,
        plain_steps=_DAMPED_PLAIN_STEPS if situation.K0 is None else 1,
    )
    return _from_the_start(situation, form_team(game, 1 / situation.shares, situation.shares, 1.0), effort, refine)


def restart(situation: Situation, k: Count, restarts: int) -> Attempt:
    """The k-th of a fixed sequence of teams, whose members count for more or less than is fair."""
    game = situation.game
    table = _restart_table(game.players, game.states, max(restarts, 1))
    draw = _Draw(*(jnp.asarray(column, game.A.dtype)[k] for column in table))
    team = form_team(game, draw.weights / situation.shares, draw.shares * situation.shares, draw.ridge)
    team = team._replace(Q=team.Q + norm(team.Q) * jnp.outer(draw.tilt, draw.tilt))
    return _from_team(situation, team, Effort(aim=situation.aim, max_steps=draw.max_steps, damping=draw.damping))


def aim_for(tol: float, game: Game) -> float:
    return min(default_aim(game.A.dtype), tol / 2)


def careful_effort(aim: float) -> Effort:
    return Effort(aim=aim, max_steps=_CAREFUL_STEPS)


def slight_ridge(game: Game) -> float:
    """Enough to make the team see every state, and too little to change which equilibrium its gains lead to."""
    return epsilon(game.A.dtype) ** 0.5


def _stakes(game: Game) -> Scalar:
    return norm(game.form[-1]) / norm(game.form[0])


def _from_team(situation: Situation, team: Team, effort: Effort) -> Attempt:
    """An attempt whose parts have the same types for every strategy, so that one can be chosen at run time."""
    game, dtype = situation.game, situation.game.A.dtype
    return Attempt(
        team=team._replace(N=jnp.zeros_like(game.B) if team.N is None else team.N),
        from_team=jnp.bool_(True),
        start=Start(K=situation.last.K, P=situation.last.P),
        resumed=jnp.bool_(False),
        effort=Effort(
            aim=jnp.asarray(effort.aim, dtype),
            max_steps=jnp.asarray(effort.max_steps, jnp.int32),
            damping=jnp.asarray(effort.damping, dtype),
            plain_steps=jnp.asarray(effort.plain_steps, jnp.int32),
        ),
    )


def _from_the_start(situation: Situation, team: Team, effort: Effort, resume: Flag) -> Attempt:
    """From the last answer if `resume` is set, or else from the user's gains, or else from the team's."""
    attempt = _from_team(situation, team, effort)._replace(from_team=~resume, resumed=resume)
    if situation.K0 is None:
        return attempt
    K, P = attempt.start
    start = Start(K=jnp.where(resume, K, situation.K0), P=jnp.where(resume, P, 0))
    return attempt._replace(from_team=jnp.bool_(False), start=start)


class _Draw(NamedTuple):
    weights: Float[Array, "*restarts players"]
    shares: Float[Array, "*restarts players"]
    ridge: Float[Array, "*restarts n"]
    tilt: Float[Array, "*restarts n"]  # Adds a weight vv', to couple states that the game does not.
    damping: Float[Array, "*restarts"]
    max_steps: Float[Array, "*restarts"]


@functools.cache
def _restart_table(players: int, n: int, restarts: int) -> _Draw:
    def draw(k: int) -> tuple[np.ndarray | float, ...]:
        # Seeded per restart, so that more restarts extend the same sequence. This generator's stream is frozen.
        random = np.random.RandomState(k)
        spread = (2, 4)[k // 2 % 2]
        weights, shares, uneven = np.split(spread * random.standard_normal(2 * players + n), [players, 2 * players])
        ridge = 10 ** random.uniform(-4, 0) * np.exp(uneven / 2)
        # Where the first starts fail, long damped runs find more equilibria than short ones. Longer still would
        # find a few more, but one game without an equilibrium would then hold up a whole batch.
        damping, max_steps = ((0.5, 1)[k % 2], 100) if k < BRIEF_RESTARTS else ((0.5, 0.25)[k % 2], 200)
        return np.exp(weights), np.exp(shares), ridge, uneven / (4 * n) ** 0.5, damping, max_steps

    return _Draw(*map(np.array, zip(*map(draw, range(restarts)), strict=True)))
