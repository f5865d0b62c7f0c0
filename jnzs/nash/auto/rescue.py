"""One further attempt at a game that the first pass left, and what it shows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jnzs.game.instant import block_inverse
from jnzs.game.scaling import in_units, input_prices
from jnzs.game.stacked import Game
from jnzs.nash.auto import strategies
from jnzs.nash.auto.exact_iteration import iterate_exactly
from jnzs.nash.auto.progress import Iterate
from jnzs.nash.auto.search import Search
from jnzs.nash.auto.strategies import BRIEF_RESTARTS, CAREFUL, DAMPED, FIRST_RESTART, ZERO_SUM, Attempt, Situation
from jnzs.nash.certificate import Verdict, certify
from jnzs.nash.outcome import Answer, Task, for_user
from jnzs.nash.start import Start, fair_shares, team_start
from jnzs.numerics.inverse import checked_inverse, is_definite
from jnzs.numerics.matrices import Count, Flag, congruence, identity_like, norm, sym
from jnzs.numerics.precision import epsilon
from jnzs.numerics.reach import is_unstabilisable
from jnzs.problem.status import Code, Status, first_failure

_RUNAWAY = 1e3  # The growth of the gains, from their start, beyond which a failed attempt says nothing of the game.


def rescue(tol: float, restarts: int, task: Task, search: Search) -> Search:
    """Make the next attempt. The first outcome of the most telling kind stands."""
    given, units = task.game(), search.outcome.units
    game, K0 = in_units(given, units), task.start(given)
    situation = Situation(
        game=game,
        shares=fair_shares(game),
        K0=None if K0 is None else K0 / units.of_gains,
        last=search.outcome.in_natural_units(),
        resumable=search.resumable,
        aim=strategies.aim_for(tol, game),
    )
    zero_sum = strategies.is_zero_sum(game)
    number = jnp.where((search.attempt == ZERO_SUM) & ~zero_sum, CAREFUL, search.attempt)
    attempt = _choose(situation, number, restarts)

    start = jax.lax.cond(attempt.from_team, lambda: _team_start(game, attempt), lambda: attempt.start)
    end = iterate_exactly(game, start, attempt.effort)
    verdict = certify(game, units, end.P, tol, end.shift)
    code, conclusive = _conclude(game, number, attempt, start, end, verdict, tol)

    steps = end.steps + jnp.where(attempt.resumed, search.outcome.steps, 0)
    answer = Answer(K=verdict.K, P=end.P, code=code, residual=verdict.residual, steps=steps, shift=end.shift)
    outcome = for_user(answer, game, units, meaningful=~conclusive)
    finished = conclusive | (outcome.code == Status.SUCCESS)
    more_telling = finished | ((search.outcome.code == Status.NOT_FOUND) & (code != Status.NOT_FOUND))
    outcome = jax.tree.map(functools.partial(jnp.where, more_telling), outcome, search.outcome)
    # A zero-sum game has one equilibrium at most, and its own strategy rarely misses it.
    brief = zero_sum | (outcome.code != Status.NOT_FOUND)
    attempts = FIRST_RESTART + jnp.where(brief, min(restarts, BRIEF_RESTARTS), restarts)
    return Search(
        outcome=outcome,
        attempt=number + 1,
        resumable=search.resumable,
        unfinished=~finished & (number + 1 < attempts),
    )


def _choose(situation: Situation, number: Count, restarts: int) -> Attempt:
    choices = [
        lambda: strategies.zero_sum(situation),
        lambda: strategies.careful(situation),
        lambda: strategies.damped(situation),
        lambda: strategies.restart(situation, number - FIRST_RESTART, restarts),
    ]
    return jax.lax.switch(number, choices)


def _team_start(game: Game, attempt: Attempt) -> Start:
    return team_start(game, attempt.team, strategies.slight_ridge(game), lambda M: checked_inverse(M)[0])


def _conclude(
    game: Game, number: Count, attempt: Attempt, start: Start, end: Iterate, verdict: Verdict, tol: float
) -> tuple[Code, Flag]:
    """The attempt's status, and whether it is a failure that no other attempt can overturn."""
    failed = verdict.code != Status.SUCCESS
    decisive = (number == DAMPED) & attempt.from_team & failed  # This team stabilises the plant if any gains do.
    no_start = decisive & ~end.stabilised
    unstabilisable = jax.lax.cond(
        no_start, lambda: is_unstabilisable(game.A, game.B, game.discrete, start.P[0]), lambda: no_start
    )
    causes = [(unstabilisable, Status.UNSTABILISABLE)]
    if game.players == 1:
        # Newton's method converges from any stabilising gains whenever a stabilising solution exists.
        lost = (number == DAMPED) & (verdict.code == Status.NOT_FOUND) & end.stabilised
        causes += [
            (lost & decisive & _barely_steers(game, start, tol), Status.INACCURATE),
            (lost & _has_negative_cost(game), Status.NO_SOLUTION),
            (lost, Status.MARGINAL),
        ]
    cause = first_failure(*causes)
    # As gains grow without bound the relative residual may tend to zero, though no solution lies that way.
    runaway = (attempt.from_team | attempt.resumed) & (norm(verdict.K) > _RUNAWAY * norm(start.K))
    code = first_failure(
        (cause != Status.SUCCESS, cause),
        (no_start, Status.INACCURATE),
        (failed & (runaway | ~end.stabilised), Status.NOT_FOUND),
        (True, verdict.code),
    )
    return code, cause != np.int32(Status.SUCCESS)


def _barely_steers(game: Game, start: Start, tol: float) -> Flag:
    """Whether ‖B'P‖ is far below ‖B‖‖P‖: the cost is then vast where the inputs barely act."""
    return norm(game.B.T @ start.P[0]) < tol**0.5 * norm(game.B) * norm(start.P[0])


def _has_negative_cost(game: Game) -> Flag:
    """Whether the one player's running cost is clearly negative for some state and input."""
    Q = game.Q[0] - congruence(block_inverse(game, input_prices(game)), game.N[0].T)
    allowance = epsilon(Q.dtype) ** 0.5 * (norm(Q) + norm(game.Q[0]))
    return ~is_definite(sym(Q) + allowance * identity_like(Q)) & (allowance > 0)
