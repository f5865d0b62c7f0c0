"""The first attempt at a game, which is all that most games need. It is lean, so it compiles soon and runs fast."""

import jax.numpy as jnp

from jnzs.game.scaling import in_units, natural_units
from jnzs.nash.auto.exact_iteration import iterate_exactly
from jnzs.nash.auto.quick_iteration import iterate_quickly
from jnzs.nash.auto.search import Search
from jnzs.nash.auto.strategies import aim_for, careful_effort, slight_ridge
from jnzs.nash.certificate import certify
from jnzs.nash.outcome import Answer, Task, for_user
from jnzs.nash.start import Start, fair_shares, form_team, team_start
from jnzs.numerics.inverse import eliminating_in_one_kernel
from jnzs.problem.status import Status, first_failure

_ROUGH_TAIL = 0.1  # The quick iteration needs no more than a rough solution of the team's problem.
_NEAR = 1e-4  # From a relative residual below this, the next attempt goes on instead of starting anew.
_ROUGH_ALLOWANCE = 10  # A quick answer stands if its residual is within this factor of the aim …
_ACCURACY_EXPONENT = 0.75  # … and its error within this power of the tolerance.


@eliminating_in_one_kernel()
def first_pass(tol: float, task: Task) -> Search:
    """Solve the game if that is easy, or leave it unfinished for the rescue strategies."""
    given = task.game()
    invalid, K0 = task.validate(given), task.start(given)
    units = natural_units(given)
    game = in_units(given, units)
    aim = aim_for(tol, game)

    # One player's start is nearly the answer, and a user's start must be evaluated exactly.
    quick = K0 is None and game.players > 1
    if K0 is None:
        shares = fair_shares(game)
        team = form_team(game, 1 / shares, shares, slight_ridge(game))
        start = team_start(game, team, _ROUGH_TAIL if quick else slight_ridge(game))
    else:
        start = Start(K=K0 / units.of_gains, P=jnp.zeros_like(game.Q))
    end = iterate_quickly(game, start, aim) if quick else iterate_exactly(game, start, careful_effort(aim))

    # Rough solves barely move slow modes, whose errors hide in a small residual. So a quick answer must show its error.
    verdict = certify(game, units, end.P, tol, shift=None, accuracy=tol**_ACCURACY_EXPONENT if quick else 1.0)
    solved = (verdict.code == Status.SUCCESS) & (verdict.residual <= (_ROUGH_ALLOWANCE * aim if quick else tol))
    refused = first_failure(
        (invalid != Status.SUCCESS, invalid), (~end.stabilised & (K0 is not None), Status.UNSTABLE_START)
    )
    code = first_failure((refused != Status.SUCCESS, refused), (~solved, Status.NOT_FOUND))
    answer = Answer(K=verdict.K, P=end.P, code=code, residual=verdict.residual, steps=end.steps, shift=end.shift)
    return Search(
        outcome=for_user(answer, game, units, meaningful=refused == Status.SUCCESS),
        attempt=jnp.int32(0),
        resumable=end.stabilised & (verdict.residual < _NEAR),
        news=jnp.bool_(True),
        unfinished=code == Status.NOT_FOUND,
    )
