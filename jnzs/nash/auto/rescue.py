"""One further attempt at a game that the first pass left, and what it shows."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp

from jnzs.game.instant import block_inverse
from jnzs.game.scaling import in_units, input_prices
from jnzs.game.stacked import Game
from jnzs.nash.auto.exact_iteration import iterate_exactly
from jnzs.nash.auto.newton import newton
from jnzs.nash.auto.progress import Iterate
from jnzs.nash.auto.search import Search
from jnzs.nash.auto.strategies import Attempt, Situation, Strategy, aim_for, schedule, slight_ridge, with_fixed_types
from jnzs.nash.certificate import Verdict, certify
from jnzs.nash.outcome import Answer, Task, for_user
from jnzs.nash.start import Start, fair_shares, team_start
from jnzs.numerics.inverse import checked_inverse, is_definite
from jnzs.numerics.matrices import Count, Flag, Square, congruence, identity_like, norm, sym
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
        aim=aim_for(tol, game),
        restarts=restarts,
    )
    attempt = _choose(situation, search.attempt)
    start = _start(game, attempt, situation.aim)
    end = iterate_exactly(game, start, attempt.effort)
    verdict = certify(game, units, end.P, tol, end.shift)
    code, conclusive = _conclude(game, attempt, start, end, verdict, tol)

    steps = end.steps + jnp.where(attempt.resumed, search.outcome.steps, 0)
    answer = Answer(K=verdict.K, P=end.P, code=code, residual=verdict.residual, steps=steps, shift=end.shift)
    outcome = for_user(answer, game, units, meaningful=~conclusive)
    finished = conclusive | (outcome.code == Status.SUCCESS)
    more_telling = finished | ((search.outcome.code == Status.NOT_FOUND) & (code != Status.NOT_FOUND))
    outcome = jax.tree.map(functools.partial(jnp.where, more_telling), outcome, search.outcome)
    attempts = sum(count for _, count in schedule(situation._replace(last=situation.last._replace(code=outcome.code))))
    return Search(
        outcome=outcome,
        attempt=search.attempt + 1,
        resumable=search.resumable,
        news=more_telling,
        unfinished=~finished & (search.attempt + 1 < attempts),
    )


def _choose(situation: Situation, number: Count) -> Attempt:
    """The attempt that has this number in the game's schedule."""
    strategies, counts = zip(*schedule(situation), strict=True)
    firsts = list(itertools.accumulate(counts[:-1], initial=0))

    def branch(strategy: Strategy, first: int | Count) -> Attempt:
        return with_fixed_types(strategy(situation, number - first))

    begun = sum(jnp.int32(number >= first) for first in firsts)
    return jax.lax.switch(
        begun - 1, [functools.partial(branch, *pair) for pair in zip(strategies, firsts, strict=True)]
    )


def _start(game: Game, attempt: Attempt, aim: float) -> Start:
    def from_team() -> Start:
        if game.players > 1:
            return team_start(game, attempt.team, slight_ridge(game), _pivoted_inverse)
        U, team = attempt.basis, attempt.team
        assert team.N is not None
        rotated = dataclasses.replace(game, A=U.T @ game.A @ U, B=U.T @ game.B)
        team = team._replace(Q=congruence(team.Q, U), N=U.T @ team.N)
        K, P = team_start(rotated, team, epsilon(U.dtype), _pivoted_inverse)
        return Start(K=K @ U.T, P=sym(congruence(P, U.T)))

    start = jax.lax.cond(attempt.from_team, from_team, lambda: attempt.start)
    if game.players == 1:
        return start
    first_step = norm(start.K) * attempt.first_newton_step
    return jax.lax.cond(attempt.by_newton, lambda: newton(game, start, first_step, aim), lambda: start)


def _pivoted_inverse(M: Square) -> Square:
    return checked_inverse(M)[0]


def _conclude(
    game: Game, attempt: Attempt, start: Start, end: Iterate, verdict: Verdict, tol: float
) -> tuple[Code, Flag]:
    """The attempt's status, and whether it is a failure that no other attempt can overturn."""
    failed = verdict.code != Status.SUCCESS
    no_start = failed & attempt.decisive & attempt.from_team & ~end.stabilised
    unstabilisable = jax.lax.cond(
        no_start, lambda: is_unstabilisable(game.A, game.B, game.discrete, start.P[0]), lambda: no_start
    )
    causes, inaccurate = [(unstabilisable, Status.UNSTABILISABLE)], no_start
    if game.players == 1:
        # For one player the iteration is Newton's method, which reaches the stabilising solution if there is one.
        lost = (verdict.code == Status.NOT_FOUND) & attempt.decisive & end.stabilised
        inaccurate |= lost & _barely_steers(game, start, tol)
        causes += [
            (lost & ~inaccurate & ~end.stable & _has_negative_cost(game), Status.NO_SOLUTION),
            (lost & ~inaccurate, Status.MARGINAL),
        ]
    cause = first_failure(*causes)
    # As gains grow without bound the relative residual may tend to zero, though no solution lies that way.
    # Newton's method may have gone that way before the iteration began.
    runaway = (attempt.from_team | attempt.resumed) & (norm(verdict.K) > _RUNAWAY * norm(start.K))
    code = first_failure(
        (cause != Status.SUCCESS, cause),
        (inaccurate, Status.INACCURATE),
        (failed & (runaway | attempt.by_newton | ~end.stabilised), Status.NOT_FOUND),
        (True, verdict.code),
    )
    return code, cause != Status.SUCCESS


def _barely_steers(game: Game, start: Start, tol: float) -> Flag:
    """Whether ‖B'P‖ is far below ‖B‖‖P‖: the cost is then vast where the inputs barely act."""
    return norm(game.B.T @ start.P[0]) < tol**0.5 * norm(game.B) * norm(start.P[0])


def _has_negative_cost(game: Game) -> Flag:
    """Whether the one player's running cost is clearly negative for some state and input."""
    Q = game.Q[0] - congruence(block_inverse(game, input_prices(game)), game.N[0].T)
    allowance = epsilon(Q.dtype) ** 0.5 * (norm(Q) + norm(game.Q[0]))
    return ~is_definite(sym(Q) + allowance * identity_like(Q)) & (allowance > 0)
