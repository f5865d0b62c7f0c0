"""What cooperation is worth: the Pareto front and the price of anarchy."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jnzs.cooperative.solve import as_weights, solve_cooperative
from jnzs.data.plant import System
from jnzs.laned.inverse import is_definite
from jnzs.laned.layout import SINGLE
from jnzs.laned.prepare import is_symmetric
from jnzs.laned.stacked import check_problem
from jnzs.nash.solve import solve, solve_batch
from jnzs.problem.arrays import as_array, as_square, is_traced, require_count, require_shape
from jnzs.problem.costs import Costs
from jnzs.problem.solution import Solution
from jnzs.problem.status import raise_if, raise_on_status

_NOT_POSITIVE = (
    "The price of anarchy is undefined: the least weighted cost is not positive, as in a zero-sum game or from "
    "x0 = 0. Compare the costs from jnzs.pareto_front instead."
)


class ParetoFront(eqx.Module):
    """The players' costs at cooperative optima, beside their costs at a Nash equilibrium.

    Attributes:
        weights: the weights of each point; they sum to one.
        values: each player's expected cost at each point; NaN where `solutions.success` is false.
        solutions: the cooperative solutions; `solutions[k]` belongs to point k.
        nash: the equilibrium.
        nash_values: each player's expected cost there; NaN where `nash.success` is false.
    """

    weights: Float[Array, "points *batch players"]
    values: Float[Array, "points *batch players"]
    solutions: Solution
    nash: Solution
    nash_values: Float[Array, "*batch players"]

    @property
    def improves(self) -> Bool[Array, "points *batch"]:
        """Whether no player pays more at this point than at the equilibrium."""
        return jnp.all(self.values <= self.nash_values, -1)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.values, jax.Array | np.ndarray):
            return eqx.tree_pformat(self)
        solved, better = np.asarray(self.solutions.success), np.asarray(self.improves)
        head = (
            f"Pareto front of {solved.size} points (players: {self.values.shape[-1]}): {solved.sum()} solved, "
            f"{better.sum()} that every player prefers to the equilibrium"
        )
        if not np.all(self.nash.success):
            return f"{head}\nEquilibrium: {self.nash.result}"
        return f"{head}\nCosts at the equilibrium: {np.array2string(np.asarray(self.nash_values), precision=4)}"


def pareto_front(
    system: System,
    costs: Costs,
    weights: Any = None,
    *,
    points: int = 64,
    x0: Any = None,
    covariance: Any = None,
    nash: Solution | None = None,
) -> ParetoFront:
    """The costs J_i = tr(P_i E[x₀x₀']) at the minima of Σ w_i J_i, for many weights w in one batch.

    Args:
        system: a `Model` or `Data`. With a batch of games, the batch axes follow the axis of the points.
        costs: the players' `Costs`.
        weights: a row of weights per point. By default they are spread evenly after each player's cost is divided
            by its cost at the equilibrium, so that the points do not depend on the units of cost.
        points: the most points in that default spread; there is at least one per player.
        x0: the mean of the initial state.
        covariance: its covariance. With neither given, E[x₀x₀'] is the identity.
        nash: the equilibrium to compare with; by default the one that `solve` finds.

    A point or an equilibrium that fails does not raise: see `solutions.result` and `nash.result`.
    """
    shape = check_problem(system, costs)
    moment = _second_moment(x0, covariance, costs)
    nash = solve_batch(system, costs) if nash is None else _check_nash(nash, costs, shape)
    nash_values = _values(nash, moment)
    spread = (-1, *[1] * len(shape), costs.players)
    if weights is None:
        require_count("points", points, 1)
        worth = jnp.where(jnp.all(nash_values > 0, -1, keepdims=True), nash_values, 1)
        weights = jnp.asarray(_lattice(points, costs.players), worth.dtype).reshape(spread) / worth
    else:
        weights = as_weights(weights, costs)
        if weights.ndim > 2:
            raise ValueError(f"weights has shape {weights.shape}, but needs a row per point and a column per player.")
        weights = weights.reshape(spread)
    solutions = solve_cooperative(system, costs, weights)
    values = _values(solutions, moment)
    weights = jnp.broadcast_to(weights / weights.sum(-1, keepdims=True), values.shape)
    return ParetoFront(
        weights,
        jnp.where(solutions.success[..., None], values, jnp.nan),
        solutions,
        nash,
        jnp.where(nash.success[..., None], nash_values, jnp.nan),
    )


def price_of_anarchy(
    system: System,
    costs: Costs,
    weights: Any = None,
    *,
    x0: Any = None,
    covariance: Any = None,
    nash: Solution | Sequence[Solution] | None = None,
    throw: bool = True,
) -> Float[Array, "*batch"]:
    """Σ w_i J_i at an equilibrium, divided by the least Σ w_i J_i that cooperation achieves. It is at least one.

    Args:
        system: a `Model` or `Data`.
        costs: the players' `Costs`.
        weights: w, one number per player on the last axis; equal by default.
        x0: the mean of the initial state, for J_i = tr(P_i E[x₀x₀']).
        covariance: its covariance. With neither given, E[x₀x₀'] is the identity.
        nash: the equilibrium; by default the one that `solve` finds. Of a list, such as `equilibria` returns,
            the worst counts.
        throw: whether to raise `SolveError` where a solve fails or the least cost is not positive. Otherwise the
            price of such a game is NaN, and its derivative zero.

    Batch axes broadcast. Works under `jit`, `vmap` and `grad`.
    """
    shape = check_problem(system, costs)
    weights, moment = as_weights(weights, costs), _second_moment(x0, covariance, costs)
    team = solve_cooperative(system, costs, weights, throw=throw)
    if nash is None:
        nash = (solve_batch if shape else solve)(system, costs, throw=throw)
    candidates = [_check_nash(one, costs, shape) for one in (nash if isinstance(nash, list | tuple) else [nash])]
    if not candidates:
        raise ValueError("nash is an empty list, so there is no equilibrium to compare with.")
    weights = jnp.where(team.success[..., None], weights, 0)
    least = jnp.sum(weights * _values(team, moment), -1)
    worst = jnp.max(jnp.stack([jnp.sum(weights * _values(one, moment), -1) for one in candidates]), 0)
    defined = team.success & (least > 0)
    for one in candidates:
        defined &= one.success
        least = raise_on_status(least, one.result.code, "nash is not an equilibrium. ") if throw else least
    if throw:
        least = raise_if(least, ~defined, _NOT_POSITIVE)
    return jnp.where(defined, worst / jnp.where(defined, least, 1), jnp.nan)


def _values(solution: Solution, moment: Array) -> Array:
    return jnp.stack([jnp.sum(P * moment, (-2, -1)) for P in solution.P], -1)


def _check_nash(nash: Any, costs: Costs, shape: tuple[int, ...]) -> Solution:
    if not isinstance(nash, Solution):
        raise TypeError(f"nash must be a Solution from jnzs.solve, not {type(nash).__name__}.")
    found, needed = [K.shape for K in nash.K], [(*shape, m, costs.states) for m in costs.inputs]
    if found != needed:
        raise ValueError(f"nash belongs to another game: its gains have shapes {found}, but need shapes {needed}.")
    return nash


def _second_moment(x0: Any, covariance: Any, costs: Costs) -> Array:
    """E[x₀x₀']."""
    n, dtype = costs.states, costs.Q[0].dtype
    eye = jnp.eye(n, dtype=dtype)
    if x0 is None and covariance is None:
        return eye
    moment = 0 * eye
    if covariance is not None:
        moment = as_square("covariance", covariance).astype(dtype)
        require_shape("covariance", moment, (n, n), f"there are {n} states")
        if moment.ndim > 2:
            raise ValueError(f"covariance has shape {moment.shape}, but must be one matrix. Use jax.vmap for several.")
        fixed, info = jax.lax.stop_gradient(moment), jnp.finfo(dtype)
        ridge = info.eps**0.5 * jnp.max(jnp.abs(fixed)) + info.tiny**0.5
        valid = is_symmetric(SINGLE, fixed) & is_definite(SINGLE, fixed + ridge * eye)
        moment = raise_if(moment, ~valid.all(), "covariance must be finite, symmetric and positive semidefinite.")
    if x0 is not None:
        x0 = jnp.atleast_1d(as_array("x0", x0)).astype(dtype)
        if x0.shape not in ((n,), (n, 1)):
            raise ValueError(f"x0 has shape {x0.shape}, but needs shape {(n,)}: one entry per state.")
        x0 = raise_if(x0, ~jnp.isfinite(x0).all(), "x0 holds NaN or infinity.")
        moment += jnp.outer(x0, x0)
    return moment


def _lattice(points: int, players: int) -> np.ndarray:
    """The finest even grid of positive weights with at most `points` rows, if one has so few."""
    level = 1
    while players > 1 and math.comb(level + players, players - 1) <= points:
        level += 1
    draws = itertools.combinations_with_replacement(range(players), level)
    return np.array([np.bincount(draw, minlength=players) for draw in draws])[::-1] + 0.5
