"""Check a game's values and bring it to its natural units."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.balance import balance
from jnzs.laned.equations import own_inverse, own_weights
from jnzs.laned.inverse import is_definite
from jnzs.laned.layout import Layout
from jnzs.laned.least_squares import careful_inverse
from jnzs.laned.stacked import Game, Units
from jnzs.problem.status import Status, first_failure


def is_symmetric(la: Layout, matrix: Array) -> Array:
    """Whether each entry matches its mirror image, relative to the sizes in its own row and column."""
    eps, size = float(jnp.finfo(matrix.dtype).eps), jnp.abs(matrix)
    root = jnp.sqrt(la.diagonal(size))
    return la.all(jnp.abs(matrix - la.t(matrix)) <= eps**0.5 * (size + root * la.t(root)) + 100 * eps * la.max(size))


def validate(game: Game, K: Array | None = None) -> Array:
    """The `Status` code of the game's values, and of a user's gains K, per lane."""
    la = game.la
    finite = la.all(jnp.isfinite(game.A)) & la.all(jnp.isfinite(game.B))
    finite &= True if K is None else la.all(jnp.isfinite(K))
    for stack in (game.Q, game.R, game.cross):
        finite &= True if stack is None else la.all(jnp.isfinite(stack)).all(0)
    checks = [
        (~finite, Status.NOT_FINITE),
        (~(is_symmetric(la, game.Q) & is_symmetric(la, game.R)).all(0), Status.NOT_SYMMETRIC),
        (~is_definite(la, own_weights(game)), Status.NOT_POSITIVE_DEFINITE),
    ]
    if game.inputs_coupled and not game.discrete:
        checks.append((careful_inverse(la, game.own_rows(game.R)).rank < sum(game.inputs), Status.SINGULAR_COUPLING))
    return first_failure(*checks)


def authority(game: Game) -> Array:
    """S_i = B_i R_ii⁻¹ B_i', per player."""
    la = game.la
    return la.mm(game.B, game.owns * la.mm(own_inverse(game), la.t(game.B)))


def normalise(game: Game) -> tuple[Game, Units]:
    """The same game with balanced states and costs, and with ones on the diagonal of each R_ii."""
    la, game = game.la, dataclasses.replace(game, own_inverse=own_inverse(game))
    state, cost = balance(la, game.A - la.eye(game.A) if game.discrete else game.A, authority(game), game.Q)
    units = Units(state, jnp.sqrt(game.own_rows(cost / la.diagonal(game.R))), cost)
    scaled = game.in_units(units)
    return dataclasses.replace(scaled, R=la.sym(scaled.R)), units
