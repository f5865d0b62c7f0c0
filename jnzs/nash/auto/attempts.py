"""The default solver's attempts at a game, from quick to thorough. They differ in run-time values only.

| attempt | start                                           | Lyapunov solves | steps                        |
|---------|-------------------------------------------------|-----------------|------------------------------|
| QUICK   | the team's gains                                | shallow         | mixed                        |
| CAREFUL | where QUICK stopped if it came close, or anew   | exact           | mixed                        |
| DAMPED  | the gains of a team with a definite weight      | exact           | halved, and mixed later on   |
| beyond  | the gains of teams with pseudo-random weights   | exact           | mostly damped, and mixed     |
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.laned.inverse import inverse, is_definite
from jnzs.laned.prepare import normalise, validate
from jnzs.laned.stacked import Game
from jnzs.nash.auto.iterate import Effort, iterate
from jnzs.nash.certificate import certify, default_aim
from jnzs.nash.outcome import Outcome
from jnzs.nash.start import Team, fair_power, team_start
from jnzs.problem.status import Status, first_failure

QUICK, CAREFUL, DAMPED, FIRST_RESTART = range(4)

# How good an outcome is. The best one stands, and among equals the earliest.
FINAL, ROUGH, SETTLED, LOST, UNTRIED = range(5)

_RUNAWAY = 1e3  # The growth of the gains, from their start, beyond which a failed attempt says nothing of the game.


def attempt(
    game: Game, number: Array, last: Outcome, K0: Array | None, active: Array, tol: float, restarts: int
) -> tuple[Outcome, Array]:
    """Make attempt `number` at the game in each lane, and grade it. `last` is the best outcome so far."""
    la, dtype = game.la, game.A.dtype
    invalid = first_failure(
        ((last.code != Status.NOT_FOUND) & (last.steps == 0), last.code), (True, validate(game, K0))
    )
    active &= invalid == 0
    game, units = normalise(game)
    team, effort = _settings(game, number, restarts, K0 is not None)

    # A slow pole may only look marginal for want of accuracy, so such an answer is refined as far as rounding allows.
    refine = (number == DAMPED) & (last.code == Status.MARGINAL) & (game.players > 1)
    resume = refine | ((number == CAREFUL) & (last.residual < 1e-4) & (last.code != Status.DIVERGED))
    given = (number < FIRST_RESTART) & (K0 is not None) & ~resume
    start = team_start(game, team, active & ~resume & ~given)
    K = jnp.where(resume, last.K / units.of_gains(la), start.K)
    P = jnp.where(resume, last.P / units.of_values(la), start.P)
    if K0 is not None:
        K, P = jnp.where(given, K0 / units.of_gains(la), K), jnp.where(given, 0, P)
    aim = min(default_aim(dtype), tol / 2)
    end = iterate(game, K, P, effort, jnp.where(refine, 0, aim).astype(dtype), active)
    # Shallow solves barely move slow modes, whose errors hide in a small residual. Such an answer is refined.
    quick = number == QUICK
    verdict = certify(game, units, end.P, end.shift, tol, active, jnp.where(quick, tol**0.75, 1).astype(dtype))

    solved, decisive = verdict.code == Status.SUCCESS, (number == DAMPED) & ~resume & ~given
    no_start = decisive & end.unstable_start & ~solved
    proofs: list[tuple[Array, Array | Status]] = [
        (invalid != 0, invalid),
        (given & end.unstable_start, Status.UNSTABLE_START),
        (no_start & start.out_of_reach, Status.UNSTABILISABLE),
    ]
    if game.players == 1:
        # Newton's method converges from any stabilising gains whenever a stabilising solution exists.
        lost = (number == DAMPED) & (verdict.code == Status.NOT_FOUND) & ~end.unstable_start
        proofs += [
            (lost & decisive & (start.reach < tol**0.5), Status.INACCURATE),
            (lost & _has_negative_cost(game), Status.NO_SOLUTION),
            (lost, Status.MARGINAL),
        ]
    proven = first_failure(*proofs)
    # As gains grow without bound the relative residual may tend to zero, though no solution lies that way.
    runaway = ~given & (la.norm(verdict.K) > _RUNAWAY * la.norm(K))
    code = first_failure(
        (proven != 0, proven),
        (no_start, Status.INACCURATE),
        # DIVERGED marks a quick attempt that is not worth resuming: it gave up, or reached unstable gains.
        (quick & ~solved & ((verdict.code == Status.MARGINAL) | (end.steps < effort.max_steps)), Status.DIVERGED),
        ((quick | runaway | end.unstable_start) & ~solved, Status.NOT_FOUND),
        (True, verdict.code),
    )
    rough = quick & (~verdict.accurate | (verdict.residual > 10 * aim))
    grade = jnp.where(
        solved, jnp.where(rough, ROUGH, FINAL), jnp.where(quick | (code == Status.NOT_FOUND), LOST, SETTLED)
    )
    grade = jnp.where(proven != 0, FINAL, grade)
    steps = end.steps + jnp.where(resume, last.steps, 0)
    outcome = Outcome(verdict.K, end.P, code, verdict.residual, steps, units, end.shift)
    return outcome.for_user(la, proven == 0), grade


def _has_negative_cost(game: Game) -> Array:
    """Whether the one player's running cost is clearly negative for some state and input."""
    la, Q = game.la, game.Q[0]
    if game.cross is not None:
        Q = Q - la.congruence(inverse(la, game.R[0]), game.cross[0])
    allowance = float(jnp.finfo(Q.dtype).eps) ** 0.5 * (la.norm(Q) + la.norm(game.Q[0]))
    return ~is_definite(la, la.sym(Q) + allowance * la.eye(Q)) & (allowance > 0)


def _settings(game: Game, number: Array, restarts: int, given: bool) -> tuple[Team, Effort]:
    la, dtype, n = game.la, game.A.dtype, game.states
    alone = game.players == 1
    slight = float(jnp.finfo(dtype).eps) ** 0.5
    rows = [
        # damping, plain steps, max steps, ridge, tail
        (1, 2, 16 if n <= 4 else 24 if n <= 16 else 48, slight, 0.1),
        (1, 1, 60, slight, slight),
        (1 if alone else 0.5, 1 if given else 8, 150, 1, slight),
    ]
    noise = np.zeros((FIRST_RESTART + restarts, 2 * game.players + n))
    for k in range(restarts):
        # Seeded per attempt, so that more restarts extend the same sequence. This generator's stream is frozen.
        random = np.random.RandomState(k)
        noise[FIRST_RESTART + k] = random.standard_normal(noise.shape[1]) * (2, 4)[k // 2 % 2]
        # Where the first starts fail, long damped wanders find more equilibria than short ones. Longer still would
        # find a few more, but one game without an equilibrium would then hold up a whole batch.
        share, steps = ((0.5, 1)[k % 2], 100) if k < 4 else ((0.5, 0.25)[k % 2], 200)
        rows.append((share, 1, steps, 10 ** random.uniform(-4, 0), slight))

    def look_up(table: np.ndarray) -> Array:
        return la.pack_numbers(jnp.asarray(table, dtype)[la.unpack_numbers(number)])

    damping, plain_steps, max_steps, ridge, tail = look_up(np.array(rows))
    care, power, uneven = jnp.split(look_up(noise), [game.players, 2 * game.players])
    care, power, uneven = jnp.exp(care), jnp.exp(power), la.join_rows(uneven)
    effort = Effort(number.ravel()[0] != QUICK, damping, plain_steps.astype(jnp.int32), max_steps.astype(jnp.int32))
    fair = fair_power(game)
    return Team(care / fair, power * fair, ridge * jnp.exp(uneven / 2), tail, uneven / (4 * n) ** 0.5), effort
