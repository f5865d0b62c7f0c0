"""The inverse game: costs for which given gains are an equilibrium."""

import dataclasses
import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jnzs.cost_design.semidefinite import semidefinite_least_squares
from jnzs.data.plant import System, as_model, require_system
from jnzs.game.explain import explain
from jnzs.laned.balance import balance
from jnzs.laned.equations import closed_loop, gain_map, stage_weight
from jnzs.laned.layout import SINGLE
from jnzs.laned.lyapunov import lyapunov
from jnzs.laned.stacked import Game, Units, as_gains, join, stack_game
from jnzs.nash.solve import solve
from jnzs.nash.solvers import Auto
from jnzs.problem.arrays import is_traced
from jnzs.problem.costs import Costs
from jnzs.problem.solution import Solution
from jnzs.problem.status import SolveError, Status, first_failure, raise_if, raise_on_status

_UNSTABLE = (
    "The gains K do not stabilise the plant, so no costs make them an equilibrium. Check their sign (u = -K x); "
    "if the players discount the future, pass the discount."
)


class FittedCosts(eqx.Module):
    """Costs that explain observed gains, and how well they do.

    Attributes:
        costs: Q[i] ⪰ 0, R[i][j] ⪰ 0 and R[i][i] ≻ 0, scaled so that the diagonal of each R[i][i] averages one.
        exact: whether the gains are an equilibrium of these costs, within the tolerance.
        errors: per player, the distance from its gain to the one that these costs call for, relative to ‖K‖.
        solution: the certified equilibrium of these costs that is reached from the gains. Check its `success`.
    """

    costs: Costs
    exact: Bool[Array, "*batch"]
    errors: Float[Array, "*batch players"]
    solution: Solution

    @property
    def error(self) -> Float[Array, "*batch"]:
        """How far off all the gains are together, relative to ‖K‖."""
        return jnp.linalg.norm(self.errors, axis=-1)

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.exact, "shape", None) != ():
            return eqx.tree_pformat(self)
        verdict = "the gains are an equilibrium" if self.exact else "no exact fit, so these are the nearest"
        each = ", ".join(f"{error:.1e}" for error in self.errors.tolist())
        return f"Fitted costs: {verdict}. Relative error of each player's gain: {each}"


def fit_costs(
    system: System,
    K: Any,
    *,
    diagonal: bool = False,
    own_inputs_only: bool = False,
    discount: Any = None,
    tol: float | None = None,
) -> FittedCosts:
    """Find Q_i ⪰ 0, R_ij ⪰ 0 and R_ii ≻ 0 with E_i = R_ii K_i − B_i'P_i = 0, where P_i is the value of the gains K.

    In discrete time E_i = R_ii K_i − B_i'P_i (A − BK). P_i and E_i are linear in player i's weights, so the problem
    is convex. Its answer is not unique: this one is the nearest to identity weights, in balanced units. Where no
    exact costs exist, the result minimises each ‖E_i‖ subject to R_ii ⪰ I, and `exact` is false.

    Args:
        system: a `Model`, or `Data` measured from the plant.
        K: the observed gains u_i = −K[i] x, one per player. They must stabilise the plant.
        diagonal: look for diagonal weights only.
        own_inputs_only: keep R[i][j] zero for j ≠ i.
        discount: the players' discount rate, if they have one.
        tol: the largest relative error of the gains that counts as exact: 1e-6 in float64, 1e-3 in float32.

    Works under `jit` and `vmap`. It has no derivative.
    """
    require_system(system)
    gains = as_gains("K", K, system)
    eye = functools.partial(jnp.eye, dtype=gains[0].dtype)
    template = Costs([eye(system.states)] * system.players, [eye(m) for m in system.inputs], discount=discount)
    if system.batch_shape or template.batch_shape or any(gain.ndim > 2 for gain in gains):
        raise ValueError(
            "fit_costs takes one plant and one set of gains, with no batch axes. Use jax.vmap for several."
        )
    if tol is not None and not (isinstance(tol, float) and 0 < tol < 1):
        raise ValueError(f"tol must be a float between 0 and 1, or None, but it is {tol!r}.")
    options = bool(diagonal), bool(own_inputs_only), tol
    costs, exact, errors, code = _fit(*options, *_no_derivative((system, template, gains)))
    if not is_traced(code) and code not in (Status.SUCCESS, Status.UNSTABLE_START):
        status = Status(int(code))
        raise SolveError(explain(status, system, template, gains).replace("K0[", "K["), status)
    checked = raise_if((costs, exact, errors), code == Status.UNSTABLE_START, _UNSTABLE)
    costs, exact, errors = raise_on_status(checked, code)
    return FittedCosts(costs, exact, errors, solve(system, costs, Auto(restarts=0), gains, throw=False))


@jax.custom_jvp
def _no_derivative(tree: Any) -> Any:
    return tree


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError("fit_costs has no derivative, since its answer is not unique. Use jax.lax.stop_gradient.")


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@jax.default_matmul_precision("highest")
def _fit(
    diagonal: bool, own_only: bool, tol: float | None, system: System, template: Costs, gains: tuple[Array, ...]
) -> tuple[Costs, Array, Array, Array]:
    model, code = as_model(system)
    game = stack_game(model, template)
    n, K = game.states, join(gains, -2).astype(game.A.dtype)
    tol = tol or (1e-6 if K.dtype == jnp.float64 else 1e-3)
    finite = jnp.isfinite(game.A).all() & jnp.isfinite(game.B).all() & jnp.isfinite(K).all()
    units, rate = _natural_units(game, K)
    game, K = game.in_units(units), K / units.of_gains(SINGLE)
    if not game.discrete:
        game = dataclasses.replace(game, A=game.A / rate, B=game.B / rate)
    # All of a player's weights form one block diagonal matrix X over (x, u). Block 0 is Q.
    block = np.repeat(np.arange(game.players + 1), [n, *game.inputs])
    pattern = np.eye(len(block), dtype=bool) if diagonal else block[:, None] == block
    G, stable = jax.jacrev(functools.partial(_stationarity, game, K), has_aux=True)(jnp.zeros(pattern.shape, K.dtype))
    code = first_failure((code != 0, code), (~finite, Status.NOT_FINITE), (~stable, Status.UNSTABLE_START))
    owned = block == np.arange(1, game.players + 1)[:, None]
    used = (block == 0) | owned | (not own_only)
    rows = np.array([np.resize(np.flatnonzero(own[n:]), max(game.inputs)) for own in owned])
    real = np.arange(max(game.inputs)) < np.array(game.inputs)[:, None]

    def fit(unit: Array, active: Array) -> Array:
        """Each player's X, where E and R_ii ⪰ I are measured after multiplying (x, u) by `unit`."""

        def one(player: tuple[Array, ...]) -> Array:
            rows, real, owned, used, active = player
            mask = used[:, None] & used
            weight = real[:, None] / (unit[n:][rows][:, None] * unit[:n])
            own = G[rows] * (weight / weight.max())[..., None, None] * mask
            own = SINGLE.sym(own.reshape(-1, *pattern.shape))
            floor = owned * unit**2
            floor = jnp.diag(floor / floor.max())
            L = semidefinite_least_squares(own, jnp.sum(own * floor, (1, 2)), pattern, active & (code == 0))
            return SINGLE.sym(L @ L.T) * mask + floor

        return jax.lax.map(one, (rows, real, owned, used, active))

    def errors(X: Array) -> Array:
        """Each player's error in natural units, and in the user's."""
        fitted = dataclasses.replace(game, Q=X[:, :n, :n], R=X[:, n:, n:])
        P, _ = lyapunov(SINGLE, closed_loop(game, K), stage_weight(fitted, K), game.discrete)
        scales = jnp.stack([jnp.ones_like(K), units.of_gains(SINGLE)])[:, None]
        miss, size = (jnp.linalg.norm(x * scales, axis=(2, 3)) for x in (game.owns * (gain_map(fitted)(P) - K), K))
        return miss / jnp.where(size > 0, size, 1)

    # In natural units no gain is too small to count. Only "nearest" is meant in the user's units.
    unit = jnp.concatenate([units.state[:, 0], units.input[:, 0]])

    def attempt(carry: tuple[Array, Array], unit: Array) -> tuple[tuple[Array, Array], None]:
        X, missed = carry
        pending = ~(missed.max(0) <= tol / game.players**0.5)
        X = jnp.where(pending[:, None, None], fit(unit, pending), X)
        return (X, errors(X)), None

    start = jnp.zeros((game.players, *pattern.shape), K.dtype), jnp.full((2, game.players), jnp.inf, K.dtype)
    (X, missed), _ = jax.lax.scan(attempt, start, jnp.stack([jnp.ones_like(unit), unit]))
    X /= unit[:, None] * unit
    X /= jnp.mean(jnp.diagonal(X, axis1=1, axis2=2), 1, where=owned)[:, None, None]
    spans = [slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, owned)]
    costs = Costs([x[:n, :n] for x in X], [[x[at, at] for at in spans] for x in X], discount=template.discount)
    return costs, jnp.linalg.norm(missed, axis=1).max() <= tol, missed[1], code


def _stationarity(game: Game, K: Array, X: Array) -> tuple[Array, Array]:
    """E for a player with the weights X who holds every input, and whether the gains stabilise."""
    n, loop = game.states, closed_loop(game, K)
    alone = dataclasses.replace(game, Q=X[:n, :n], R=X[n:, n:])
    P, stable = lyapunov(SINGLE, loop, stage_weight(alone, K), game.discrete)
    return alone.R @ K - game.B.T @ (P @ loop if game.discrete else P), stable[0, 0]


def _natural_units(game: Game, K: Array) -> tuple[Units, Array]:
    """The units of state and input that balance [[A − BK, B], [K, 0]], and the closed loop's typical rate."""
    n, loop = game.states, closed_loop(game, K)
    loop = loop - SINGLE.eye(loop) if game.discrete else loop
    rate = jnp.abs(jnp.trace(loop)) / n
    rate = jnp.where(rate > 0, rate, 1)
    system = jnp.block([[loop / rate, game.B / rate], [K, jnp.eye(len(K), dtype=K.dtype)]])
    nothing = jnp.zeros_like(system)[None]
    scale, _ = balance(SINGLE, system, nothing, nothing)
    scale /= jnp.exp(jnp.log(scale).mean())
    return Units(scale[:n], scale[n:], jnp.ones((), K.dtype)), rate
