"""Stabilising gains to start from: the optimal controller of a team that holds all the inputs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.linalg.inverse import inverse
from jnzs.linalg.riccati import hamiltonian_rate, solve_riccati
from jnzs.nash.game import Game
from jnzs.nash.prepare import own_weights


class Team(NamedTuple):
    """The team's weights: Σ care[i] Q_i / N + ridge on the states, and R_ii / power[i] on player i's inputs."""

    care: Array
    power: Array
    ridge: Array  # A number or a column, relative to the size of the problem.
    tail: ArrayLike  # How closely to solve the team's Riccati equation; see `solve_riccati`.


class Start(NamedTuple):
    K: Array
    P: Array
    Q: Array  # The state weight that the team was given.
    out_of_reach: Array  # The team's cost grew without bound in a direction that no input moves.


def team_start(game: Game, team: Team, active: ArrayLike = True) -> Start:
    """Solve the team's problem for a game in its natural units. With a definite state weight, it stabilises."""
    la, eye, eps = game.la, game.la.eye(game.A), float(jnp.finfo(game.A.dtype).eps)
    steer = game.own_rows(team.power) * la.mm(inverse(la, own_weights(game)), la.t(game.B))
    S = la.mm(game.B, steer)
    # A player who gains from a large state, as in a zero-sum game, must not cancel the others' weights.
    Q = la.sym(la.sum(jnp.where(la.trace(game.Q) < 0, -team.care, team.care) * game.Q, 0)[0]) / game.players
    rate = hamiltonian_rate(la, game.A - eye if game.discrete else game.A, S, Q)
    size = la.norm(Q) + team.ridge * jnp.where(rate > 0, rate, 1)
    Q = Q + jnp.maximum(team.ridge * size, eps * rate) * eye
    P, _ = solve_riccati(la, game.A, S, Q, game.discrete, team.tail, active)
    K = la.mm(steer, P)
    if game.discrete:
        K = la.mm(inverse(la, la.eye(K) + la.mm(K, game.B)), la.mm(K, game.A))
    out_of_reach = jnp.abs(la.sum(S * P)) <= eps**0.6 * la.norm(S) * la.norm(P)
    return Start(K, team.power * P, Q, out_of_reach)
