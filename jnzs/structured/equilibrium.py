"""The local equilibrium of one structured game, and its implicit derivative.

The gradients g(game, F) vanish along the equilibrium, so F moves by δF with ∂g/∂F δF = −∂g/∂game δgame.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.game.stacked import Gains, Values
from jnzs.numerics.in_turn import in_turn
from jnzs.numerics.inverse import LARGEST_WITHOUT_LIBRARY, checked_inverse
from jnzs.numerics.masking import frozen_unless, zero_unless
from jnzs.numerics.matrices import Count, Flag, Scalar, identity_like
from jnzs.numerics.precision import default_tolerance, full_precision
from jnzs.problem.status import Code, Status, first_failure, raise_if, raise_on_status
from jnzs.structured.certificate import validate_structured
from jnzs.structured.equations import Entries, StructuredGame, evaluate, gains, gradient, jacobian, mean_costs
from jnzs.structured.gap import Replies, best_replies, costs_of_replies
from jnzs.structured.messages import MESSAGES
from jnzs.structured.search import search

_NO_DERIVATIVE = (
    "The local equilibrium has no derivative: the Jacobian of the players' gradients is singular there, as where two "
    "equilibria merge. Move the weights or the plant slightly."
)


class Settings(NamedTuple):
    starts: int
    tol: float | None
    max_steps: int


class Answer(NamedTuple):
    """After a failure F, K and P are those of the nearest stable attempt, or zeros, and the gaps are NaN."""

    F: Entries
    K: Gains
    P: Values
    gap: Float[Array, " players"]


class Report(NamedTuple):
    code: Code
    residual: Scalar
    steps: Count


def equilibrium(
    problem: StructuredGame, F0: Entries, code: Code, settings: Settings, throw: bool
) -> tuple[Answer, Report]:
    """Solve a game whose status so far is `code`. With `throw`, a failure or a missing derivative raises."""
    small = max(*problem.game.B.shape, len(F0)) <= LARGEST_WITHOUT_LIBRARY
    solve = in_turn(functools.partial(_solve, settings), one_kernel=small)
    answer, replies, report = solve(*jax.lax.stop_gradient((problem, F0)), code)
    solved = report.code == Status.SUCCESS
    if throw:  # The derivative depends on `solved`, so the check survives when only a gradient is returned.
        answer, solved = raise_on_status((answer, solved), report.code, messages=MESSAGES)
    return _implicit(throw, problem, answer, replies, solved), report


def _solve(settings: Settings, problem: StructuredGame, F0: Entries, code: Code) -> tuple[Answer, Gains, Report]:
    code = first_failure((code != Status.SUCCESS, code), (True, validate_structured(problem, F0)))
    valid = code == Status.SUCCESS
    tol = settings.tol or default_tolerance(F0.dtype)
    found = search(problem, F0, valid, settings.starts, tol, settings.max_steps)
    F, P, verdict, residual = found.certificate
    code = jnp.where(valid, verdict, code)
    K = jnp.where(valid, gains(problem, F), 0)
    unknown = Replies(K=K, gap=jnp.full(len(P), jnp.nan, P.dtype))
    replies = jax.lax.cond(code == Status.SUCCESS, lambda: best_replies(problem, K, P), lambda: unknown)
    return Answer(F=F, K=K, P=P, gap=replies.gap), replies.K, Report(code=code, residual=residual, steps=found.steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(throw: bool, problem: StructuredGame, answer: Answer, replies: Gains, solved: Flag) -> Answer:
    """`answer`, as a function of `problem`."""
    return answer


@_implicit.defjvp
@full_precision
def _implicit_jvp(throw: bool, primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    answer = _implicit(throw, *primals)
    problem, _, replies, solved = primals
    problem, move = frozen_unless(solved, problem), zero_unless(solved, tangents[0])
    F = answer.F

    def conditions(problem: StructuredGame, F: Entries) -> Entries:
        return gradient(problem, evaluate(problem, F))

    def results(problem: StructuredGame, F: Entries) -> Answer:
        K, P = gains(problem, F), evaluate(problem, F).P
        # A best reply is stationary, so its own change does not enter the first derivative of its cost.
        gap = mean_costs(problem, P) - costs_of_replies(problem, K, replies)
        return Answer(F=F, K=K, P=P, gap=jnp.where(jnp.isfinite(answer.gap), gap, 0))

    fixed, at = jax.lax.stop_gradient((problem, F))
    J = jacobian(fixed, evaluate(fixed, at))
    J_inverse, regular = checked_inverse(jnp.where(solved, J, identity_like(J)))
    J_inverse = raise_if(J_inverse, ~regular, _NO_DERIVATIVE) if throw else jnp.where(regular, J_inverse, jnp.nan)
    change = jax.lax.custom_linear_solve(
        lambda change: jax.jvp(functools.partial(conditions, problem), (F,), (change,))[1],
        -jax.jvp(lambda problem: conditions(problem, F), (problem,), (move,))[1],
        solve=lambda _, forcing: J_inverse @ forcing,
        transpose_solve=lambda _, forcing: J_inverse.T @ forcing,
    )
    return answer, zero_unless(solved, jax.jvp(results, (problem, F), (move, change))[1])
