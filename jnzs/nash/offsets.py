"""The offsets k of an equilibrium u = −Kx − k, and all else that a drift, targets or a leader add to a solution.

K and P do not depend on the affine terms. In the notation of game/affine.py, no player wants another offset if

    continuous time    [G_i k − r_i − B'p_i]_i = 0
    discrete time      [G_i k − r_i − βB'(P_i c + p_i)]_i = 0

A leader's rows are taken along its followers' reaction Y, as for K. The p_i are linear in k, and eliminating them
leaves one m×m system.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jnzs.game.affine import (
    AffineGame,
    LinearValues,
    Offsets,
    PerPlayer,
    affine_game,
    constant_values,
    linear_value_equation,
    steady_state,
)
from jnzs.game.instant import conditions, reaction
from jnzs.game.stacked import Gains, Game, Values, is_affine, split_gains
from jnzs.numerics.batching import Tree, flatten_batch, map_batch, split_shared, unflatten_batch
from jnzs.numerics.inverse import LARGEST_WITHOUT_LIBRARY, checked_inverse
from jnzs.numerics.kernels import as_one_kernel
from jnzs.numerics.matrices import Scalar, norm
from jnzs.numerics.precision import default_tolerance, epsilon, full_precision
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import Code, Status, first_failure

_PASSES = 2  # The first pass solves the equations, and the second removes the error of the explicit inverses.


def complete_solution(model: Model, costs: Costs, solution: Solution, tol: float | None = None) -> Solution:
    """The solution of the whole game, from that of its quadratic part: offsets, steady state, values and reaction.

    The model and the costs broadcast to the solution's batch shape, and `tol` bounds the certified residual. It
    raises nothing. A failed game has zeros in the added fields, and zero derivatives in all.
    """
    added = _added_fields(model, costs, solution, tol)
    return dataclasses.replace(solution, **added)


class Equilibrium(NamedTuple):
    """The solution of the equations above, and what certifies it."""

    k: Offsets
    p: LinearValues
    residual: Scalar
    amplification: Scalar  # By how much a relative error in K grows in k.


def solve_offsets(game: AffineGame, K: Gains, P: Values) -> Equilibrium:
    """k and p of one game, from its equilibrium's K and P."""
    value = linear_value_equation(game, K, P)
    B = game.beta * game.B
    G = conditions(game.quadratic, P).G
    rows = functools.partial(_rows_of_conditions, game.quadratic, P)
    r = game.slopes[1] if game.dt is None else game.slopes[1] + (P @ game.drift) @ B
    through_values = rows((value.D @ (value.L_inverse @ B)).mT)  # How k moves the conditions by way of p.
    reduced_inverse, regular = checked_inverse(G - through_values)

    def defect(k: Offsets, p: LinearValues) -> Offsets:
        return rows((r + p @ B)[..., None])[:, 0] - G @ k

    k = jnp.zeros_like(r[0])
    p = value.b @ value.L_inverse
    for _ in range(_PASSES):
        k += reduced_inverse @ defect(k, p)
        p = value.improve(k, p)

    value_size = norm(value.L) * _length(p) + _length(value.b) + norm(value.D) * _length(k)
    condition_size = norm(G) * _length(k) + norm(r) + norm(B) * norm(p)
    residual = jnp.maximum(
        jnp.max(_ratio(_length(value.defect(k, p)), value_size)), _ratio(_length(defect(k, p)), condition_size)
    )
    # This trace of |S⁻¹||S| counts the cancellation within S = G − through_values, and no choice of units alters it.
    amplification = jnp.sum(jnp.abs(reduced_inverse.T) * (jnp.abs(G) + jnp.abs(through_values))) / len(G)
    return Equilibrium(k=k, p=p, residual=residual, amplification=jnp.where(regular, amplification, jnp.inf))


def _rows_of_conditions(game: Game, P: Values, stack: Float[Array, "players m j"]) -> Float[Array, "m j"]:
    """[stack_i]_i, with Y'stack_L in a leader's rows."""
    if game.leader is None:
        return game.own_rows(stack)
    return jnp.where(game.owns[game.leader], reaction(game, P)[0].T @ stack[game.leader], game.own_rows(stack))


def _length(vectors: Float[Array, "*stack size"]) -> Float[Array, "*stack"]:
    return norm(vectors[..., None])


def _ratio(error: Float[Array, "*stack"], size: Float[Array, "*stack"]) -> Float[Array, "*stack"]:
    # An overflow in the denominator must not pass for a small residual.
    return jax.lax.stop_gradient(jnp.where(size < jnp.inf, error / jnp.where(size > 0, size, 1), jnp.inf))


class _Problem(NamedTuple):
    """Games, with the solutions of their quadratic parts."""

    model: Model
    costs: Costs
    solution: Solution


class _Completion(NamedTuple):
    code: Code
    residual: Scalar
    k: Offsets
    p: LinearValues
    v: PerPlayer
    steady_state: Float[Array, " n"]
    steady_input: Float[Array, " m"]
    cost_rate: PerPlayer


_Fields: TypeAlias = dict[str, PyTree]


@functools.partial(jax.jit, static_argnames="tol")
@full_precision
def _added_fields(model: Model, costs: Costs, solution: Solution, tol: float | None) -> _Fields:
    shape = solution.residual.shape
    problem = _Problem(model=model, costs=costs, solution=dataclasses.replace(solution, costs=costs, history=None))
    fields: _Fields = {}
    if solution.leader is not None:
        fields["reaction"] = split_gains(map_batch(_reaction, shape, problem), costs.inputs)
    if not is_affine(model, costs):
        return fields
    found = _complete_batch(tol, problem)
    solved = (found.code == Status.SUCCESS)[..., None, None]

    def split(inputs: Float[Array, "*batch m"]) -> tuple[Float[Array, "*batch m_i"], ...]:
        return tuple(jax.lax.split(inputs, costs.inputs, len(shape)))

    gains = {"K": solution.K, "P": solution.P}
    return _frozen_unless(solved, fields | gains) | {
        "result": dataclasses.replace(solution.result, code=found.code),
        "residual": found.residual,
        "offset": split(found.k),
        "steady_state": found.steady_state,
        "steady_input": split(found.steady_input),
        "cost_rate": found.cost_rate,
        "value_linear": tuple(jnp.unstack(found.p, axis=-2)),
        "value_constant": found.v,
    }


def _reaction(problem: _Problem) -> Float[Array, "m m_leader"]:
    """Y = [I; −G_FF⁻¹G_FL] of one game."""
    solved = problem.solution.success
    model, costs, solution = _frozen_unless(solved, problem)
    game = affine_game(model, costs, solution.leader).quadratic
    Y = reaction(game, jnp.stack(solution.P))[0]
    return jnp.where(solved, Y[:, game.owner == game.leader], 0)


def _complete(tol: float | None, problem: _Problem) -> _Completion:
    """Solve and certify one game."""
    model, costs, solution = problem
    game = affine_game(model, costs, solution.leader)
    K, P = jnp.concatenate(solution.K), jnp.stack(solution.P)
    k, p, residual, amplification = solve_offsets(game, K, P)
    rest = steady_state(game, K, k)

    tol = default_tolerance(K.dtype) if tol is None else tol
    error_of_k = amplification * jnp.maximum(solution.residual, epsilon(K.dtype))
    terms = jnp.concatenate([game.drift, game.origin, game.linear, game.constant], None)
    code = first_failure(
        (~solution.success, solution.result.code),
        (~jnp.isfinite(terms).all(), Status.NOT_FINITE),
        # A negative discount makes a constant running cost grow without bound.
        (False if game.discount is None else game.discount < 0, Status.NO_SOLUTION),
        # The offsets count as determined while the gains' own error leaves them half of the tolerance's digits.
        (~(error_of_k <= tol**0.5), Status.SINGULAR_OFFSETS),
        (~(residual <= tol), Status.INACCURATE),
    )

    def if_solved(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.where(code == Status.SUCCESS, value, 0)

    def at_rest(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return if_solved(jnp.where(rest.settles, value, jnp.nan))

    return _Completion(
        code=code,
        residual=jnp.where(solution.success, jnp.fmax(solution.residual, residual), solution.residual),
        k=if_solved(k),
        p=if_solved(p),
        v=if_solved(constant_values(game, P, k, p, rest)),
        steady_state=at_rest(rest.x),
        steady_input=at_rest(rest.u),
        cost_rate=at_rest(rest.rate),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _complete_batch(tol: float | None, problem: _Problem) -> _Completion:
    shape = problem.solution.residual.shape
    complete = functools.partial(_complete, tol)

    def side_by_side(problem: _Problem) -> _Completion:
        return map_batch(complete, shape, problem)

    def one_by_one(problem: _Problem) -> _Completion:
        varying, shared = split_shared(flatten_batch(problem, shape))
        return unflatten_batch(jax.lax.map(lambda own: complete(eqx.combine(own, shared)), varying), shape)

    if np.prod(shape) <= 1 or max(problem.costs.states, sum(problem.costs.inputs)) > LARGEST_WITHOUT_LIBRARY:
        return side_by_side(problem)
    return jax.lax.platform_dependent(problem, cpu=as_one_kernel(one_by_one), default=side_by_side)


@_complete_batch.defjvp
@full_precision
def _complete_batch_jvp(
    tol: float | None, primals: tuple[_Problem], tangents: tuple[_Problem]
) -> tuple[_Completion, _Completion]:
    found = _complete_batch(tol, *primals)

    def complete(problem: _Problem, code: Code) -> _Completion:
        return _complete(tol, _frozen_unless(code == Status.SUCCESS, problem))

    def complete_all(problem: _Problem) -> _Completion:
        return map_batch(complete, found.code.shape, problem, found.code, ranks=(2, 0))

    return found, jax.jvp(complete_all, primals, tangents)[1]


def _frozen_unless(solved: Bool[Array, "..."], tree: Tree) -> Tree:
    """The same values with no derivative where a game failed, so that its NaN cannot reach a leaf that games share."""
    return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jax.lax.stop_gradient(leaf)), tree)
