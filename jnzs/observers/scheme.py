"""The observer scheme's equations: the second moments of z = (x, x − x̂_1, …, x − x̂_N), and the gains they set."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.laned.equations import stage_weight
from jnzs.laned.inverse import cholesky, inverse, is_definite
from jnzs.laned.layout import SINGLE
from jnzs.laned.lyapunov import solve_lyapunov
from jnzs.laned.stacked import Game, join, stack_game
from jnzs.numerics import march
from jnzs.numerics.transition import Loop
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.noise import Noise


def tolerance(dtype: jax.typing.DTypeLike) -> float:
    """The relative error allowed per step."""
    return 1e-8 if dtype == jnp.float64 else 1e-5


class Controlled(NamedTuple):
    """A plant, the gains that act on it, and what the players pay. The discount is not folded into the plant."""

    game: Game
    K: Array
    discount: Array

    @staticmethod
    def of(model: Model, costs: Costs, K: Sequence[Array]) -> "Controlled":
        game = dataclasses.replace(stack_game(model, costs), A=model.A, B=join(model.B, -1))
        return Controlled(game, join(K, -2), jnp.zeros((), game.A.dtype) if costs.discount is None else costs.discount)

    def with_state_feedback(self, W: Array | None) -> Loop:
        game = self.game
        return Loop(game.A - game.B @ self.K, W, SINGLE.sym(stage_weight(game, self.K)), self.discount)

    def lifted(self) -> tuple[Game, Array]:
        """The costs in terms of z, and the gain of u = −gain z when each player feeds back its estimate."""
        game, extra = self.game, self.game.players * self.game.states
        Q = jnp.pad(game.Q, ((0, 0), (0, extra), (0, extra)))
        cross = None if game.cross is None else jnp.pad(game.cross, ((0, 0), (0, 0), (0, extra)))
        return dataclasses.replace(game, Q=Q, cross=cross), jnp.hstack([self.K, _side_by_side(-(game.owns * self.K))])

    def lifted_weight(self) -> Array:
        """Player i's running cost is z'weight[i]z."""
        return SINGLE.sym(stage_weight(*self.lifted()))


class Moments(NamedTuple):
    """The parts of M that are free once every error is orthogonal to its estimate, M_i0 = M_ii."""

    course: Array  # Where the mean would go without noise. Kept apart, a large mean cannot drown the rest of M_00.
    state: Array  # M_00 − course course'
    errors: Array  # The blocks M_ij for i, j ≥ 1, as one matrix.

    @property
    def own(self) -> Array:
        """The stack of the M_ii."""
        n = len(self.state)
        return jnp.stack([self.errors[k : k + n, k : k + n] for k in range(0, len(self.errors), n)])

    def full(self) -> Array:
        edge = _side_by_side(self.own)
        return jnp.block([[self.state + jnp.outer(self.course, self.course), edge], [edge.T, self.errors]])

    @staticmethod
    def within(M: Array, n: int) -> "Moments":
        return Moments(jnp.zeros_like(M[0, :n]), M[:n, :n], M[n:, n:])


class Gains(NamedTuple):
    """F_i = A − Σ_{j≠i} B_j K_j + correction[i], and L_i for sensors scaled to unit noise."""

    correction: Array
    L: Array


class Scheme(eqx.Module):
    """The equation for M. Players are stacked, and their outputs padded with zeros to one length."""

    plant: Controlled
    noise: Noise
    pushes: Array  # B_i K_i
    whiten: Array  # V_i^(−1/2)
    sensors: Array  # V_i^(−1/2) C_i
    plant_rate: Array  # A bound on the rates of the plant and its feedback.
    units: Array  # A typical size of each state.

    def __init__(self, model: Model, costs: Costs, K: Sequence[Array], noise: Noise) -> None:
        assert model.C is not None and noise.V is not None
        self.plant = Controlled.of(model, costs, K)
        self.noise = jax.tree.map(lambda x: SINGLE.sym(x) if x.ndim == 2 else x, noise)
        self.pushes = self.plant.game.B @ (self.plant.game.owns * self.plant.K)
        self.whiten = inverse(SINGLE, cholesky(stack_intensities(noise.V)))
        self.sensors = self.whiten @ stack_outputs(model.C)
        coupling = jax.lax.stop_gradient(jnp.abs(model.A) + jnp.abs(self.pushes).sum(0))
        rate = march.fastest_rate(coupling)
        self.plant_rate = jnp.where(rate > 0, rate, 1)
        self.units = _typical_sizes(coupling, self.plant_rate, jax.lax.stop_gradient(noise))

    def start(self) -> Moments:
        noise, players = self.noise, len(self.pushes)
        errors = jnp.tile(noise.covariance, (players, players))
        known = self.dither * (march.diagonal(noise.covariance) + self.floor)
        return Moments(noise.mean, noise.covariance + jnp.diag(known), errors)

    def pace(self, moments: Moments) -> Array:
        """About the fastest rate at which M changes."""
        seen = [jnp.sum((self.sensors @ x) * self.sensors) for x in (moments.own, self.noise.W)]
        return jax.lax.stop_gradient(self.plant_rate + jnp.abs(seen[0]) + jnp.sqrt(jnp.abs(seen[1])))

    @property
    def dither(self) -> float:
        """The relative variance of a fictitious noise in x that all players know, which keeps E[x̂x̂'] definite.

        Unlike a ridge it leaves an exact problem, in which M stays a second moment. Any less of it, and the
        integration's own error could make E[x̂x̂'] indefinite.
        """
        return 3 * tolerance(self.units.dtype) if len(self.pushes) > 1 else 0.0

    @property
    def floor(self) -> Array:
        """Variances that count as zero."""
        return (1e-12 if self.units.dtype == jnp.float64 else 1e-8) * self.units**2

    def gains(self, moments: Moments) -> Gains:
        """correction[i] = Σ_j B_j K_j G_ji with G_ji = (M_j0 − M_ji)(M_00 − M_0i)⁻¹, and L_i = M_ii C_i'V_i⁻¹."""
        own = moments.own
        L = own @ self.sensors.mT
        if len(own) == 1:
            return Gains(jnp.zeros_like(own), L)
        pulled = SINGLE.mm(_shared(moments), _side_by_side(self.pushes).T)
        return Gains(self._over_estimates(moments, pulled), L)

    def _over_estimates(self, moments: Moments, right: Array) -> Array:
        """right[i]' E[x̂_i x̂_i']⁻¹, in coordinates whose first axis is the course, which then adds to one entry."""
        size = jax.lax.stop_gradient(jnp.sqrt(march.diagonal(moments.state) + self.floor))
        mirror = _reflector(jax.lax.stop_gradient(moments.course) / size)
        course = jnp.sum(mirror * (moments.course / size), 1)
        estimates = SINGLE.congruence((moments.state - moments.own) / size / size[:, None], mirror)
        solved = _solve_definite(estimates + jnp.outer(course, course), SINGLE.mm(right.mT / size, mirror).mT)
        return SINGLE.mm(solved.mT, mirror) / size

    def F(self, gains: Gains) -> Array:
        return self.plant.game.A - self.pushes.sum(0) + self.pushes + gains.correction

    def change(self, moments: Moments, gains: Gains) -> Moments:
        """dM/dt = Ā M + M Ā' + B̄ W̄ B̄', with M_i0 = M_ii put in."""
        players, n, W = len(self.pushes), len(moments.state), self.noise.W
        rows, pushes = moments.errors.reshape(players, n, -1), _side_by_side(self.pushes)
        closed = self.plant.game.A - self.pushes.sum(0)
        decay, growth = closed @ moments.state, pushes @ moments.own.reshape(-1, n)
        known = self.dither * jax.lax.stop_gradient(sum(map(march.diagonal, (decay, growth, W))))
        # The sensors come first in the product: M_ii C' is tiny where they are precise, and C'V⁻¹C is huge.
        errors = closed @ rows + pushes @ moments.errors - gains.L @ (self.sensors @ rows)
        errors = (errors - gains.correction @ _shared(moments)).reshape(moments.errors.shape)
        forcing = jnp.tile(W, (players, players)) + _block_diagonal(gains.L @ gains.L.mT)
        state = 2 * SINGLE.sym(decay + growth) + W + jnp.diag(known)
        return Moments(closed @ moments.course, state, errors + errors.T + forcing)

    def loop(self, gains: Gains, actual: Controlled, sensors: Array, W: Array | None, V: Array | None) -> Loop:
        """The loop in z when these observers run on the plant `actual`, with its whitened sensors and their noise."""
        game, feedback = actual.lifted()
        players, n = game.players, game.states
        top = jnp.pad(game.A, ((0, 0), (0, players * n))) - game.B @ feedback
        free = self.F(gains) - self.plant.game.B @ (game.owns * actual.K)
        from_state = (free + gains.L @ (sensors - self.sensors)).reshape(-1, n)
        estimates = jnp.hstack([from_state, _block_diagonal(gains.L @ self.sensors - free)])
        drift = jnp.tile(top, (players + 1, 1)) - jnp.pad(estimates, ((n, 0), (0, 0)))
        intensity = None
        if W is not None:
            heard = _block_diagonal((gains.L if V is None else gains.L @ V) @ gains.L.mT)
            intensity = jnp.tile(W, (players + 1, players + 1)) + jnp.pad(heard, ((n, 0), (n, 0)))
        return Loop(drift, intensity, actual.lifted_weight(), actual.discount)

    def nominal(self, gains: Gains) -> Loop:
        """The loop on the plant that the observers were designed for."""
        return self.loop(gains, self.plant, self.sensors, self.noise.W, None)

    def error(self, change: Moments, moments: Moments) -> Array:
        variances = march.diagonal(moments.errors) + jnp.tile(self.floor, len(self.pushes))
        spread = march.diagonal(moments.state) + self.floor
        course = jnp.sqrt(spread) + jnp.abs(moments.course) + jnp.max(jnp.abs(moments.course) / self.units) * self.units
        errors = (
            jnp.max(jnp.abs(change.course) / course),
            march.relative_change(change.state, spread),
            march.relative_change(change.errors, variances),
            self.measured_error(change.own, moments.own),
        )
        return jnp.max(jnp.stack(errors))

    def measured_error(self, change: Array, covariance: Array) -> Array:
        """The error of C_i covariance[i] C_i'. It sets L_i, and with precise sensors is far below the variances."""
        dtype = covariance.dtype
        bound = (jnp.abs(self.sensors) @ jnp.sqrt(march.diagonal(covariance) + self.floor)[..., None])[..., 0] ** 2
        seen = jnp.abs(jnp.sum((self.sensors @ covariance) * self.sensors, -1))
        sizes = seen + 10 * float(jnp.finfo(dtype).eps) / tolerance(dtype) * bound
        return march.relative_change(self.sensors @ change @ self.sensors.mT, sizes)

    def is_moment(self, moments: Moments) -> Array:
        """Whether the errors' second moment is still positive semidefinite, to within the integration's accuracy."""
        errors = jax.lax.stop_gradient(moments.errors)
        sizes = march.diagonal(errors) + jnp.tile(self.floor, len(self.pushes))
        return is_definite(SINGLE, errors + tolerance(errors.dtype) ** 0.5 * jnp.diag(sizes))[0, 0]

    def distance(self, moments: Moments) -> Array:
        """How far M would still move if the gains were held as they are."""
        gains = self.gains(moments)
        rate = jax.jvp(Moments.full, (moments,), (self.change(moments, gains),))[1]
        rest, stable = solve_lyapunov(SINGLE, self.nominal(gains).drift.T, rate)
        return jnp.where(stable.all(), self.error(Moments.within(rest, len(moments.state)), moments), jnp.inf)


def stack_outputs(C: Sequence[Array]) -> Array:
    most = max(len(c) for c in C)
    return jnp.stack([jnp.pad(c, ((0, most - len(c)), (0, 0))) for c in C])


def stack_intensities(V: Sequence[Array]) -> Array:
    """The V_i, padded with the identity."""
    most = max(len(v) for v in V)
    return jnp.stack([jnp.eye(most, dtype=v.dtype).at[: len(v), : len(v)].set(SINGLE.sym(v)) for v in V])


def _side_by_side(stack: Array) -> Array:
    return stack.swapaxes(0, 1).reshape(stack.shape[1], -1)


def _block_diagonal(stack: Array) -> Array:
    count, n, _ = stack.shape
    return jnp.where(np.eye(count, dtype=bool)[:, None, :, None], stack[:, :, None], 0).reshape(count * n, -1)


def _shared(moments: Moments) -> Array:
    """For each i, the row of blocks E[x̂_i e_j'] = M_jj − M_ij."""
    own = moments.own
    return _side_by_side(own) - moments.errors.reshape(*own.shape[:2], -1)


def _reflector(vector: Array) -> Array:
    """The Householder reflection that takes a vector onto the first axis."""
    vector = vector / jnp.maximum(jnp.abs(vector).max(), 1)
    normal = vector.at[0].add(jnp.copysign(jnp.sqrt(vector @ vector) + jnp.finfo(vector.dtype).eps, vector[0]))
    return jnp.eye(len(vector), dtype=vector.dtype) - 2 * jnp.outer(normal, normal) / (normal @ normal)


def _solve_definite(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right for a stack. No pivot falls below rounding, though a trial step may leave `matrix` indefinite."""
    n = matrix.shape[-1]

    def eliminate(k: Array, work: Array) -> Array:
        row, column = (jax.lax.dynamic_slice_in_dim(work, k, 1, a, allow_negative_indices=False) for a in (1, 2))
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, 2, allow_negative_indices=False)
        row = row / jnp.maximum(jnp.abs(pivot), 100 * jnp.finfo(work.dtype).eps)
        return jnp.where(jnp.arange(n)[:, None] == k, row, work - column * row)

    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, right], -1))[..., n:]


def _typical_sizes(coupling: Array, rate: Array, noise: Noise) -> Array:
    """How large each state gets, roughly: from the start, from the noise, or from the states that drive it."""
    sizes = jnp.sqrt(march.diagonal(noise.covariance) + 1e-12 * noise.mean**2 + march.diagonal(noise.W) / rate)
    sizes = jax.lax.fori_loop(0, len(sizes), lambda _, s: jnp.maximum(s, coupling @ s / (2 * rate)), sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
