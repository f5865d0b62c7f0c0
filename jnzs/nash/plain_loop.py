"""What the paper's two algorithms share: the auxiliary problem, when to stop, and how the end is reported."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.game.equations import closed_loop, relative_residual, terms
from jnzs.game.instant import best_gains
from jnzs.game.scaling import Units, in_units
from jnzs.game.stacked import Gains, Game, Values
from jnzs.nash.certificate import certify
from jnzs.nash.outcome import Answer, Outcome, Task, for_user
from jnzs.nash.start import Start, Team, form_team
from jnzs.numerics.inverse import is_definite
from jnzs.numerics.lyapunov import first_shift
from jnzs.numerics.matrices import Count, Flag, Scalar, each, norm
from jnzs.numerics.precision import default_aim
from jnzs.numerics.reach import is_unstabilisable
from jnzs.problem.status import Status, first_failure

Step: TypeAlias = Callable[[Gains], tuple[Gains, Values, Flag]]

_WELL_WITHIN = 100  # A residual this far below the tolerance that no longer falls has reached rounding.
_GAIN_ALLOWANCE = 100  # The step's gains may differ from those that P implies by so many tolerances.


class PlainReport(NamedTuple):
    outcome: Outcome
    history: Float[Array, " max_steps"]


class _State(NamedTuple):
    K: Gains
    P: Values
    steps: Count
    stable: Flag
    residual: Scalar
    history: Float[Array, " max_steps"]
    unfinished: Flag


def auxiliary_team(game: Game, units: Units) -> Team:
    """The auxiliary LQR problem, which adds up the costs in the user's units. Its P must be definite."""
    cost = units.cost / jnp.exp(jnp.mean(jnp.log(units.cost)))
    definite = is_definite(jnp.sum(each(cost) * game.Q, 0))
    return form_team(game, weights=cost, shares=1 / cost, ridge=jnp.where(definite, 0, 1).astype(cost.dtype))


def repeat(step: Step, start: Start, task: Task, units: Units, max_steps: int, tol: float) -> PlainReport:
    """Take steps from the user's gains, or else from `start`, until the residual is small; and certify the end."""
    given = task.game()
    game, invalid, K0 = in_units(given, units), task.validate(given), task.start(given)
    aim = min(default_aim(game.A.dtype), tol / 2)

    def advance(state: _State) -> _State:
        K, P, stable = step(state.K)
        residual = relative_residual(terms(game, best_gains(game, P), P))
        at_rounding = (residual <= tol / _WELL_WITHIN) & (residual >= state.residual)
        return _State(
            K=jnp.where(stable, K, state.K),
            P=jnp.where(stable, P, state.P),
            steps=state.steps + stable,
            stable=stable,
            residual=residual,
            history=jnp.where(stable & (np.arange(max_steps) == state.steps), residual, state.history),
            unfinished=stable & (residual > aim) & ~at_rounding & (state.steps + 1 < max_steps),
        )

    first = _State(
        K=start.K if K0 is None else K0 / units.of_gains,
        P=jnp.zeros_like(game.Q),
        steps=jnp.int32(0),
        stable=jnp.bool_(True),
        residual=jnp.asarray(jnp.inf, game.A.dtype),
        history=jnp.full(max_steps, jnp.nan, game.A.dtype),
        unfinished=invalid == Status.SUCCESS,
    )
    end = jax.lax.while_loop(lambda state: state.unfinished, advance, first)

    shift = first_shift(closed_loop(game, end.K))
    verdict = certify(game, units, end.P, tol, shift)
    never_stable, unsolved = ~end.stable & (end.steps == 0), verdict.code != Status.SUCCESS
    if K0 is None:
        proved = jax.lax.cond(
            never_stable, lambda: is_unstabilisable(game.A, game.B, game.discrete, start.P[0]), lambda: never_stable
        )
    code = first_failure(
        (invalid != Status.SUCCESS, invalid),
        (proved, Status.UNSTABILISABLE) if K0 is None else (never_stable, Status.UNSTABLE_START),
        (~end.stable, Status.DIVERGED),
        (unsolved & (end.steps == max_steps) & (verdict.residual > tol), Status.MAX_STEPS),
        (unsolved, verdict.code),
        # The certificate is for the gains that P implies; the data-based update must have found the same.
        (norm(end.K - verdict.K) > _GAIN_ALLOWANCE * tol * norm(verdict.K), Status.INACCURATE),
    )
    answer = Answer(K=end.K, P=end.P, code=code, residual=verdict.residual, steps=end.steps, shift=shift)
    return PlainReport(outcome=for_user(answer, game, units, meaningful=end.steps > 0), history=end.history)
