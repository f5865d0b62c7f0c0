"""The data-based expressions of Lopez and Müller (2026), Sections 3.1 and 3.2."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.data.plant import column_weights
from jnzs.laned.equations import own_weights, stage_weight
from jnzs.laned.inverse import inverse
from jnzs.laned.layout import Layout
from jnzs.laned.least_squares import least_squares
from jnzs.laned.stacked import Game, Units
from jnzs.nash.start import Team, team_start


class Matrices(NamedTuple):
    """The paper's H̃(x), H(x) and H(u), with n + m columns."""

    delta_x: Array
    x: Array
    u: Array


def compress(la: Layout, units: Units, delta_x: Array, x: Array, u: Array) -> Matrices:
    """A right multiple of the data, which is data of the same plant, with n + m columns and in natural units.

    L̄ squares the condition number of [x; u], so the multiple is the one that makes those rows orthonormal:
    columns of unit length, then the orthogonal factor of a QR decomposition and the inverse of the triangular one.
    """
    delta_x, x, u = map(la.pack, (delta_x, x, u))
    weights = column_weights(la, jnp.concatenate([x, u], la.row))
    delta_x, x, u = (
        rows * weights / unit for rows, unit in ((delta_x, units.state), (x, units.state), (u, units.input))
    )
    fit = least_squares(la, jnp.concatenate([x, u], la.row), jnp.concatenate([delta_x, x, u], la.row))
    n = x.shape[la.row]
    return Matrices(*jnp.split(fit.coefficients, [n, 2 * n], la.row))


class DataSteps:
    """The start and the steps of Algorithm 2. Of `game`, only the costs are used."""

    def __init__(self, game: Game, data: Matrices, team: Team) -> None:
        la = game.la
        self.game, self.data = game, data
        self._inverse = inverse(la, jnp.concatenate([data.x, data.u], la.row))
        # Every Γ with x Γ = I is _held + _free V, and then u Γ = V.
        self._held, self._free = jnp.split(self._inverse, [game.states], la.col)

        # The semidefinite program's maximiser is the stabilising Riccati solution of the data's representation.
        plant = dataclasses.replace(game, A=la.mm(data.delta_x, self._held), B=la.mm(data.delta_x, self._free))
        start = team_start(plant, team)
        self.P0, self.out_of_reach = start.P[0] / team.power[0], start.out_of_reach
        R = own_weights(game) / game.own_rows(team.power)
        self.K0 = self._gain_from(self._operator(start.Q, R, self.P0, data.delta_x), True)

        without = self._gamma(jnp.where(game.owns, 0, self.K0))
        # In natural units, player i's gain in the auxiliary problem is R_ii⁻¹B_i' start.P[i].
        self.S = la.sym(la.mm(la.mm(data.delta_x, without - self._gamma(self.K0)), inverse(la, start.P)))

    def closed_loop(self, K: Array) -> Array:
        """A − BK, as H̃(x) Γ."""
        return self.game.la.mm(self.data.delta_x, self._gamma(K))

    def update(self, K: Array, P: Array) -> Array:
        """The next gains, −H(u_i) Γ̄_i, from the values P of the gains K."""
        game, la, data = self.game, self.game.la, self.data
        inputs = jnp.where(game.owns, data.u, 0) - la.mm(K, data.x)
        phi = la.mm(self._held, data.x) + la.mm(self._free, inputs)
        Q = la.sym(stage_weight(game, K)) + la.congruence(self.S, P)
        R = jnp.where(game.owns, own_weights(game), 0)
        return game.own_rows(self._gain_from(self._operator(Q, R, P, la.mm(data.delta_x, phi)), game.owns))

    def _gamma(self, K: Array) -> Array:
        """Γ with [x; u] Γ = [I; −K]."""
        return self._held - self.game.la.mm(self._free, K)

    def _operator(self, Q: Array, R: Array, P: Array, change: Array) -> Array:
        """x'Qx + u'Ru + x'P change + change'Px: the paper's L(P) and L̄_i(P)."""
        la, (_, x, u) = self.game.la, self.data
        return la.congruence(Q, x) + la.congruence(R, u) + 2 * la.sym(la.mm(la.t(x), la.mm(P, change)))

    def _gain_from(self, operator: Array, inputs: jax.typing.ArrayLike) -> Array:
        """−u Γ for the Γ with [x; operator] Γ = [I; 0] that moves only the marked inputs."""
        la = self.game.la
        regressors = jnp.where(inputs, la.t(la.mm(operator, self._free)), 0)
        K = la.t(least_squares(la, regressors, la.t(la.mm(operator, self._held))).coefficients)
        return -la.mm(self.data.u, self._gamma(K))
