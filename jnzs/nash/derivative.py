"""Implicit derivatives of an equilibrium: differentiate the coupled equations, not the iteration."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.equations import gain_map, terms
from jnzs.laned.layout import Layout, plan
from jnzs.laned.stacked import Game
from jnzs.nash.jacobian import jacobian_solver
from jnzs.nash.outcome import Outcome
from jnzs.problem.status import raise_if

SINGULAR = (
    "The equilibrium has no derivative: the Jacobian of the coupled Riccati equations is singular there, as where "
    "two equilibria merge. Move the weights or the plant slightly."
)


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
    games = jax.tree.unflatten(structure, map(if_solved, leaves, harmless))
    moves = jax.tree.map(lambda x: if_solved(x, 0), moves)
    units, shift = jax.lax.stop_gradient(jax.tree.map(lambda x: if_solved(x, 1), (outcome.units, outcome.shift)))
    units = jax.tree.map(la.pack, units)
    game, move = (x.packed(la).in_units(units) for x in (games, moves))
    P = la.pack(if_solved(outcome.P, 0)) / units.of_values(la)
    residual = jax.lax.stop_gradient(if_solved(outcome.residual, 0))

    def invert(transposed: bool, _: Callable[[Array], Array], rhs: Array) -> Array:
        run = jacobian_solver(transposed, devices)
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
