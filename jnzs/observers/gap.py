"""How far the observer scheme is from an equilibrium: `observer_gap`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.laned.equations import own_weights
from jnzs.laned.inverse import inverse
from jnzs.laned.layout import SINGLE
from jnzs.numerics import march
from jnzs.observers import checks
from jnzs.observers.design import Observers, as_stepping, check_single, is_printable, scheme_of
from jnzs.observers.scheme import Gains, Moments, Scheme, tolerance
from jnzs.problem.status import Status


class ObserverGap(eqx.Module):
    """Each player's expected cost over the horizon, beside the least it could reach by deviating alone.

    Attributes:
        cost: per player, its expected cost when all use their observers.
        best_response: per player, its expected cost under the best controller of any order that sees only its own
            outputs, while the others keep their observers and gains.
    """

    cost: Float[Array, " players"]
    best_response: Float[Array, " players"]

    @property
    def gap(self) -> Float[Array, " players"]:
        """What each player could save. At an equilibrium it is zero."""
        return self.cost - self.best_response

    @property
    def relative(self) -> Float[Array, " players"]:
        """The saving as a fraction of the cost."""
        return self.gap / jnp.where(self.cost == 0, 1, jnp.abs(self.cost))

    def __repr__(self) -> str:
        if not is_printable(self, self.cost, 1):
            return eqx.tree_pformat(self)
        rows = enumerate(zip(*map(np.asarray, (self.cost, self.best_response, self.relative)), strict=True))
        lines = [f"{i:>6} {cost:>14.6g} {best:>14.6g} {share:>9.2%}" for i, (cost, best, share) in rows]
        return "\n".join([f"{'player':>6} {'expected cost':>14} {'best response':>14} {'saving':>9}", *lines])


def observer_gap(observers: Observers, *, max_steps: int = 8192) -> ObserverGap:
    """Compare each player's expected cost with that of its LQG best response to the others' fixed controllers.

    For player i, the plant and the others' observers form one time-varying plant with N·n states. Its best response
    is that plant's Kalman filter and finite-horizon regulator, and costs E[ξ'Pξ] at the start plus
    ∫ tr(P N) + tr(K'R_ii K Σ) dt, with the noise intensity N and the filter's error covariance Σ.

    Args:
        observers: from `design_observers`; their times give the horizon.
        max_steps: the most integration steps over the whole horizon. Memory grows with it.
    """
    check_single("observer_gap", observers)
    if not isinstance(observers, Observers):
        raise ValueError("observer_gap of steady observers is not supported. Pass the result of design_observers.")
    gap, faults = _gap(observers, as_stepping(max_steps, None))
    return faults.check(gap)


def _without_own_error(scheme: Scheme, matrix: Array) -> Array:
    """Per player, a matrix on z reduced to ξ: the state and the other players' errors."""
    n = len(scheme.units)
    return jnp.stack(
        [
            jnp.delete(jnp.delete(matrix, np.arange(k, k + n), 0), np.arange(k, k + n), 1)
            for k in range(n, len(matrix), n)
        ]
    )


def _faced(scheme: Scheme, gains: Gains) -> tuple[Array, Array]:
    """The drift and noise intensity of each player's ξ, if that player applied u_i = −K_i x."""
    loop = scheme.nominal(gains)
    assert loop.intensity is not None
    return _without_own_error(scheme, loop.drift), _without_own_error(scheme, loop.intensity)


class _Filters(eqx.Module):
    """The equation for M, and beside it the error covariance of each player's full Kalman filter."""

    scheme: Scheme

    def rate(self, t: Array, y: tuple[Moments, Array]) -> tuple[Moments, Array]:
        (moments, covariance), scheme = y, self.scheme
        gains, n = scheme.gains(moments), len(scheme.units)
        drift, intensity = _faced(scheme, gains)
        # The filter knows its player's input, so the feedback through the true state is taken out again.
        drift = drift.at[:, :, :n].add(jnp.tile(scheme.pushes, (1, len(drift), 1)))
        spread, heard = drift @ covariance, covariance[:, :, :n] @ scheme.sensors.mT
        return scheme.change(moments, gains), spread + spread.mT + intensity - heard @ heard.mT

    def error(self, change: tuple[Moments, Array], y: tuple[Moments, Array]) -> Array:
        scheme, n = self.scheme, len(self.scheme.units)
        whole = march.relative_change(change[1], march.diagonal(y[1]) + jnp.tile(scheme.floor, len(y[1])))
        measured = scheme.measured_error(change[1][:, :n, :n], y[1][:, :n, :n])
        return jnp.maximum(scheme.error(change[0], y[0]), jnp.maximum(whole, measured))


class _Regulators(eqx.Module):
    """Each player's Riccati equation for a change ν to its input, u_i = −K_i x + ν, and its cost from the noise."""

    filters: _Filters
    times: Array
    record: tuple[Moments, Array]
    slopes: tuple[Moments, Array]

    def _at(self, t: Array) -> tuple[Moments, Array]:
        """The forward solution, by cubic Hermite interpolation between its own steps."""
        k = jnp.clip(jnp.sum(self.times < t) - 1, 0, jnp.isfinite(self.times).sum() - 2)
        length = self.times[k + 1] - self.times[k]
        s = (t - self.times[k]) / length

        def blend(y: Array, slope: Array) -> Array:
            bend = s * (1 - s) * length * ((1 - s) * slope[k] - s * slope[k + 1])
            return y[k] + s * s * (3 - 2 * s) * (y[k + 1] - y[k]) + bend

        return jax.tree.map(blend, self.record, self.slopes)

    def rate(self, t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        scheme, P, (moments, covariance) = self.filters.scheme, y[0], self._at(t)
        drift, intensity = _faced(scheme, scheme.gains(moments))
        (game, feedback), each, n = scheme.plant.lifted(), range(len(P)), len(scheme.units)
        weights = scheme.plant.lifted_weight()
        weight = jnp.stack([_without_own_error(scheme, weights[i])[i] for i in each])
        cross = (0 if game.cross is None else game.cross) - game.R @ feedback
        cross = jnp.stack([jnp.delete(cross[i], np.arange((i + 1) * n, (i + 2) * n), 1) for i in each])
        slope = game.owns * (jnp.tile(game.B, (len(P), 1)).T @ P + cross)
        change = inverse(SINGLE, own_weights(game)) @ slope
        gain = change + game.owns * jnp.pad(scheme.plant.K, ((0, 0), (0, P.shape[1] - n)))
        paid = jnp.sum(P * intensity, (1, 2)) + jnp.sum((own_weights(game) @ gain) * (gain @ covariance), (1, 2))
        carried, discount = P @ drift, scheme.plant.discount
        return discount * P - (carried + carried.mT + weight - SINGLE.sym(slope.mT @ change)), discount * y[1] - paid

    def error(self, change: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        units = jnp.tile(self.filters.scheme.units, len(y[1]))
        largest = jnp.max(jnp.abs(y[0]) * units * units[:, None], (1, 2))
        value = march.relative_change(change[0], march.diagonal(y[0]) + 1e-3 * largest[:, None] / units**2)
        paid = jnp.abs(change[1]) / (jnp.abs(y[1]) + 1e-3 * largest + jnp.finfo(largest.dtype).tiny)
        return jnp.maximum(value, paid.max())


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _gap(observers: Observers, stepping: march.Stepping) -> tuple[ObserverGap, checks.Faults]:
    scheme = scheme_of(observers)
    filters, moments, horizon = _Filters(scheme), scheme.start(), observers.t[-1] - observers.t[0]
    players, tol = len(scheme.pushes), tolerance(horizon.dtype)
    begin = march.Progress.start(scheme.pace(moments) + 1 / horizon)
    start = moments, jnp.tile(moments.errors, (players, 1, 1))
    record, times, forwards = march.integrate(filters, start, (0.0, horizon), begin, tol, stepping, record=True)
    taken = jnp.isfinite(times)
    record = jax.tree.map(lambda x, first: jnp.where(taken.reshape(-1, *[1] * first.ndim), x, first), record, start)

    def slope(step: tuple[Array, tuple[Moments, Array]]) -> tuple[Moments, Array]:
        return jax.lax.cond(step[0], lambda y: filters.rate(horizon, y), lambda y: y, step[1])

    regulators = _Regulators(filters, jax.lax.stop_gradient(times), record, jax.lax.map(slope, (taken, record)))
    end = jnp.zeros_like(start[1]), jnp.zeros(players, horizon.dtype)
    begin = march.Progress.start(scheme.pace(observers._last) + 1 / horizon)
    span = jnp.where(forwards.state == march.RUNNING, horizon, 0), 0.0
    (P, paid), _, backwards = march.integrate(regulators, end, span, begin, tol, stepping)
    best = jnp.sum(P * _without_own_error(scheme, moments.full()), (1, 2)) + paid

    unbounded = "A player's best response has no least cost: its Riccati solution escapes within the horizon."
    faults = {(unbounded, Status.FINITE_ESCAPE): backwards.state == march.BROKE_DOWN}
    ended = checks.integration_faults("the best responses", jnp.maximum(forwards.state, backwards.state), best)
    return ObserverGap(jnp.stack(observers.cost), best), checks.Faults(faults, ended)
