"""Solve and certify the open-loop equilibrium of one game on an infinite horizon."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jnzs.game.affine import AffinePart, LinearValues, affine_game, affine_part, validate_terms
from jnzs.game.equations import evaluate_gains
from jnzs.game.instant import is_regular
from jnzs.game.scaling import in_units, natural_units
from jnzs.game.stacked import Gains, Values, is_affine, stack_affine_game, stack_game
from jnzs.game.validate import validate
from jnzs.numerics.masking import zero_unless
from jnzs.numerics.matrices import Flag, Scalar
from jnzs.numerics.precision import default_tolerance
from jnzs.open_loop.stationary import (
    are_convex_alone,
    gains,
    is_unique,
    relative_residual,
    solve_costates,
    solve_offsets,
)
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Code, Result, Status, first_failure, reworded

_REMEDY = "Use a finite horizon, or a discount under which the plant is stable."
MESSAGES = reworded(
    {
        Status.NOT_CONVEX: (
            "Left alone, a player has no best signal that stabilises the plant: its inputs miss a mode that does not "
            "decay, its Q[i] does not weigh a mode on the stability boundary, or its cost is unbounded below. "
            f"{_REMEDY} If a weight is negative, raise R[i][i]."
        ),
        Status.NOT_FOUND: (
            "Long horizons do not settle on one open-loop equilibrium with a stable state. The game has many or "
            f"none, as is common on an unstable plant. {_REMEDY}"
        ),
        Status.INACCURATE: f"Rounding keeps the residual above the tolerance. Use float64. {_REMEDY}",
        Status.SINGULAR_OFFSETS: (
            "The equations for the offsets are singular, as when the players share an integrator, so the targets and "
            "the drift leave no single answer. Use a finite horizon, or add a discount."
        ),
        Status.NO_SOLUTION: "With a negative discount, a drift or a target costs without bound. Raise the discount.",
    }
)


class Answer(NamedTuple):
    """All zero after a failure."""

    K: Gains
    P: Values  # The costates.
    values: Values
    p: LinearValues | None
    affine: AffinePart | None


class Verdict(NamedTuple):
    code: Code
    residual: Scalar
    unique: Flag


def solve_certified(problem: tuple[Model, Costs, Result]) -> tuple[Flag, tuple[Answer, Verdict]]:
    """Whether the game is solved, the equilibrium and its certificate. The `Result` is that of fitting the model."""
    model, costs, fit = problem
    game = stack_game(model, costs)
    units = natural_units(jax.lax.stop_gradient(game))
    scaled = in_units(game, units)
    P, settled = solve_costates(scaled)
    K = gains(scaled, P)
    values, stable = evaluate_gains(scaled, K)
    answer = Answer(K=units.of_gains * K, P=units.of_values * P, values=units.of_values * values, p=None, affine=None)

    scaled, P = jax.lax.stop_gradient((scaled, P))
    residual = relative_residual(scaled, P)
    tol = default_tolerance(P.dtype)
    fault = validate(game)
    checks: list[tuple[Flag, Code | Status]] = [
        (fit.code != Status.SUCCESS, fit.code),
        (fault != Status.SUCCESS, fault),
        (~are_convex_alone(scaled), Status.NOT_CONVEX),
        (~(settled & stable & is_regular(scaled, P)), Status.NOT_FOUND),
        (~(residual <= tol), Status.INACCURATE),
    ]
    if is_affine(model, costs):
        terms = affine_game(model, costs)
        offsets = solve_offsets(game, stack_affine_game(model, costs), answer.P)
        answer = answer._replace(p=offsets.p, affine=affine_part(terms, answer.K, answer.values, offsets.k))
        fault = validate_terms(terms)
        error = jax.lax.stop_gradient(offsets.residual)
        checks += [
            (fault != Status.SUCCESS, fault),
            (~offsets.regular, Status.SINGULAR_OFFSETS),
            (~(error <= tol), Status.INACCURATE),
        ]
        residual = jnp.maximum(residual, error)
    code = first_failure(*checks)
    solved = code == Status.SUCCESS
    verdict = Verdict(
        code=code, residual=jnp.nan_to_num(residual, nan=jnp.inf, posinf=jnp.inf), unique=solved & is_unique(scaled, P)
    )
    return solved, (zero_unless(solved, answer), verdict)
