"""Implicit derivatives of an equilibrium: differentiate the coupled equations, not the iteration."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.linalg.batching import in_chunks, merge_vmap, on_devices
from jnzs.linalg.krylov import minimise_residual, stack_dot
from jnzs.linalg.layout import Layout, plan
from jnzs.linalg.lyapunov import double, full_depth, stein_form
from jnzs.nash.equations import closed_loop, gain_map, terms
from jnzs.nash.game import Game
from jnzs.nash.outcome import Outcome
from jnzs.problem.status import raise_if

SINGULAR = (
    "The equilibrium has no derivative: the Jacobian of the coupled Riccati equations is singular there, as where "
    "two equilibria merge. Move the weights or the plant slightly."
)
_SHALLOW = 2


def tangents(
    games: Game, moves: Game, outcome: Outcome, throw: bool, devices: tuple[jax.Device, ...]
) -> tuple[Array, Array]:
    """How K and P move when a batch of games moves by `moves`; zero for games that failed.

    With F(game, P) the Riccati residual, δP solves ∂F/∂P δP = −∂F/∂game δgame. The result is linear in `moves`,
    transposable, and differentiable again.
    """
    count = len(outcome.code)
    la = Layout("last" if plan(games.states, count)[0].lanes == "last" else "first")
    solved = outcome.code == 0

    def if_solved(x: Array, otherwise: Any) -> Array:
        return jnp.where(solved.reshape(-1, *[1] * (x.ndim - 1)), x, otherwise)

    # A failed game becomes a harmless one at rest, so that its NaN cannot leak into the derivative of a shared leaf.
    n, m = games.states, sum(games.inputs)
    harmless = [0 if games.discrete else -jnp.eye(n, dtype=games.A.dtype), 0, 0, jnp.eye(m, dtype=games.A.dtype), 0]
    leaves, structure = jax.tree.flatten(games)
    games = structure.unflatten(map(if_solved, leaves, harmless))
    moves = jax.tree.map(lambda x: if_solved(x, 0), moves)
    units, shift = jax.lax.stop_gradient(jax.tree.map(lambda x: if_solved(x, 1), (outcome.units, outcome.shift)))
    units = jax.tree.map(la.pack, units)
    game, move = (x.packed(la).in_units(units) for x in (games, moves))
    P = la.pack(if_solved(outcome.P, 0)) / units.of_values(la)
    residual = jax.lax.stop_gradient(if_solved(outcome.residual, 0))

    def invert(transposed: bool, _: Callable[[Array], Array], rhs: Array) -> Array:
        run = _linear_solver(transposed, devices)
        x, singular = run((game.unpacked(), la.unpack(P), shift, residual, la.unpack(rhs)))
        if throw:
            x = raise_if(x, singular, SINGULAR)
        return la.pack(jnp.where(singular[:, None], jnp.nan, x))

    forcing = jax.jvp(lambda game: _equations(game, P), (game,), (move,))[1]
    change = jax.lax.custom_linear_solve(
        lambda x: jax.jvp(functools.partial(_equations, game), (P,), (la.sym(x),))[1],
        -forcing,
        functools.partial(invert, False),
        functools.partial(invert, True),
    )
    gains = jax.jvp(lambda game, P: gain_map(game)(P), (game, P), (move, change))[1]
    return if_solved(la.unpack(gains * units.of_gains(la)), 0), if_solved(la.unpack(change * units.of_values(la)), 0)


def _equations(game: Game, P: Array) -> Array:
    return terms(game, gain_map(game)(P), P).residual


@functools.cache
def _linear_solver(transposed: bool, devices: tuple[jax.Device, ...]) -> Callable[[Any], tuple[Array, Array]]:
    def chunk(la: Layout, batch: Any) -> tuple[Array, Array]:
        x, singular = _solve_linearised(batch[0].packed(la), *map(la.pack, batch[1:]), transposed=transposed)
        return la.unpack(x), la.unpack(singular)

    return merge_vmap(jax.jit(lambda batch: on_devices(in_chunks(chunk, batch[0].states), devices, 32)(batch)))


def _solve_linearised(
    game: Game, P: Array, shift: Array, residual: Array, rhs: Array, *, transposed: bool
) -> tuple[Array, Array]:
    """Solve J x = rhs or J'x = rhs for J = ∂F/∂P, and say where J is singular.

    J is the closed loop's Lyapunov operator plus the terms by which one player's gain moves another's value.
    A Krylov method, preconditioned by the former, converges also where the Lyapunov iteration is repelled.
    """
    la, eps = game.la, float(jnp.finfo(P.dtype).eps)
    full, tol = full_depth(P.dtype), eps**0.62
    jacobian = jax.linearize(functools.partial(_equations, game), P)[1]
    stein = stein_form(la, closed_loop(game, gain_map(game)(P)), shift, game.discrete)
    if transposed:
        adjoint, stein = jax.linear_transpose(jacobian, P), stein.adjoint(la)
    dimension = game.players * game.states * (game.states + 1) // 2
    rhs = la.sym(rhs)
    # Without slow modes, a shallow preconditioner is cheaper and its residual is still a fair measure of the error.
    _, brisk = double(la, stein, jnp.zeros_like(game.A), 9, 0.1)

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        second, x, pending = carry
        shallow = brisk & (second == 0)
        depth = jnp.where(pending, jnp.where(shallow, _SHALLOW, full), 0)

        def precondition(y: Array) -> Array:
            return double(la, stein, y, depth, eps**0.5)[0]

        def operator(y: Array) -> Array:
            return precondition(la.sym(adjoint(y)[0]) if transposed else jacobian(y))

        b = jnp.where(pending, precondition(rhs), 0)
        found, left = minimise_residual(la, operator, b, tol, min(dimension, 32), jnp.where(shallow, 32, 400))
        # Near a fold P is only accurate to the root of the residual, so such growth cannot be told from infinite.
        singular = stack_dot(la, found, found) * jnp.maximum(residual, eps) > 0.01 * stack_dot(la, b, b)
        return second + 1, jnp.where(pending, found, x), pending & (singular | (left > tol))

    start = jnp.int32(0), jnp.zeros_like(rhs), la.full(game.A, True, bool)
    _, x, failed = jax.lax.while_loop(lambda carry: (carry[0] < 2) & jnp.any(carry[2]), solve, start)
    return x, failed
