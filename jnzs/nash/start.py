"""Stabilising gains to start from: the optimal controller of a team that holds all the inputs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.laned.equations import own_inverse
from jnzs.laned.inverse import inverse
from jnzs.laned.prepare import authority
from jnzs.laned.riccati import hamiltonian_rate, solve_riccati
from jnzs.laned.stacked import Game


class Team(NamedTuple):
    """The team's weights: Σ care[i] Q_i / N + ridge on the states, and R_ii / power[i] on player i's inputs."""

    care: Array
    power: Array
    ridge: Array  # A number or a column, relative to the size of the problem.
    tail: ArrayLike  # How closely to solve the team's Riccati equation; see `solve_riccati`.
    tilt: Array | None = None  # A column v that adds vv' to the state weight, to couple states that the game does not.


class Start(NamedTuple):
    K: Array
    P: Array
    Q: Array  # The state weight that the team was given.
    reach: Array  # The largest ‖b'P‖ / ‖b‖‖P‖ over the inputs: small if the cost is vast where they barely act.

    @property
    def out_of_reach(self) -> Array:
        """In the limit P / ‖P‖ proves that no gain stabilises: B' annuls it and A does not shrink it."""
        return self.reach <= min(float(jnp.finfo(self.reach.dtype).eps) ** 0.42, 2e-5)


def fair_power(game: Game) -> Array:
    """Weights c_i that even out the players' influence on each other, tr(Q_i S_j) c_j / c_i.

    Traces do not depend on coordinates, so neither does the start, nor the equilibrium to which it leads.
    """
    la = game.la
    influence = jnp.abs(la.sum(game.Q[:, None] * authority(game)[None]))
    floor = jnp.finfo(influence.dtype).eps ** 0.5 * la.sum(game.B * game.B) ** 2 + jnp.finfo(influence.dtype).tiny
    logs = jnp.log(influence + floor)
    return jnp.exp(jnp.clip(la.sum(logs - logs.swapaxes(0, 1), 1)[:, 0] / (2 * game.players), -1.5, 1.5))


def team_start(game: Game, team: Team, active: ArrayLike = True) -> Start:
    """Solve the team's problem for a game in its natural units. With a definite state weight, it stabilises."""
    la, eye, eps = game.la, game.la.eye(game.A), float(jnp.finfo(game.A.dtype).eps)
    steer = game.own_rows(team.power) * la.mm(own_inverse(game), la.t(game.B))
    S = la.mm(game.B, steer)
    # A player who gains from a large state, as in a zero-sum game, must not cancel the others' weights.
    Q = la.sym(la.sum(jnp.where(la.trace(game.Q) < 0, -team.care, team.care) * game.Q, 0)[0]) / game.players
    rate = hamiltonian_rate(la, game.A - eye if game.discrete else game.A, S, Q)
    size = la.norm(Q) + team.ridge * jnp.where(rate > 0, rate, 1)
    Q = Q + jnp.maximum(team.ridge * size, eps * rate) * eye
    if team.tilt is not None:
        Q = Q + la.norm(Q) * team.tilt * la.t(team.tilt)
    P, _ = solve_riccati(la, game.A, S, Q, game.discrete, team.tail, active)
    K = la.mm(steer, P)
    if game.discrete:
        K = la.mm(inverse(la, la.eye(K) + la.mm(K, game.B)), la.mm(K, game.A))
    lengths, seen = (la.sum(x * x, la.col) for x in (steer, la.mm(steer, P / la.max(jnp.abs(P)))))
    reach = jnp.sqrt(la.max(seen / jnp.where(lengths > 0, lengths, 1)))
    return Start(K, team.power * P, Q, reach)
