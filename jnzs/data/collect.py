"""A simulated experiment on a model."""

import functools
import math
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jnzs.data.excitation import as_amplitude, as_count, least_intervals, require_positive
from jnzs.data.matrices import Data
from jnzs.data.plant import System, as_model
from jnzs.laned.layout import SINGLE
from jnzs.problem.arrays import as_array, is_traced
from jnzs.problem.model import Model
from jnzs.problem.status import raise_on_status

_DOUBLINGS = 48  # An interval may be 2⁴⁵ times the plant's fastest time constant.
_SWEEPS = 50
_GROWTH = 8.0  # The default interval lets a run grow by about e⁸.
mm = SINGLE.mm


def collect(
    model: System,
    key: PRNGKeyArray,
    interval: Any = None,
    intervals: int | None = None,
    *,
    runs: int | None = None,
    x0: Any = None,
    amplitude: Any = None,
) -> Data:
    """The data matrices Δx, ∫x, ∫u and ∫y of an experiment under random held inputs, a column per interval.

    Args:
        model: the plant, in continuous or discrete time. Each plant of a batch gets its own experiment.
        key: a JAX random key.
        interval: how long each input level is held. By default, about the plant's fastest time constant, and
            less where a run would otherwise grow too far. In discrete time it is always one step.
        intervals: the number of columns. By default (m + 1)(n + 1) − 1, which persistent excitation needs, and at
            least 4(n + m).
        runs: how many runs share the intervals, each from a random state. By default up to 2n, because one
            trajectory of a large or stiff plant reaches some directions by less than rounding. Pass 1 for the
            single trajectory of Lopez and Müller.
        x0: the first run's initial state.
        amplitude: the largest input, as one number or one per input. By default, each input moves the state about
            as fast as the plant does itself.

    Works under `jit`, `vmap` and `grad`.
    """
    model, code = as_model(model)
    model = raise_on_status(model, code)
    n, m = model.states, sum(model.inputs)
    intervals = max(least_intervals(m, n), 4 * (n + m)) if intervals is None else as_count("intervals", intervals)
    runs = min(2 * n, intervals) if runs is None else as_count("runs", runs)
    if runs > intervals:
        raise ValueError(f"{runs} runs cannot share {intervals} intervals. Lower runs, or raise intervals.")
    if interval is not None:
        if model.dt is not None:
            raise ValueError("A discrete-time model takes a new input at every step, so leave interval out.")
        given, interval = interval, as_array("interval", interval)
        if interval.ndim:
            raise ValueError(f"interval must be one number, but it has shape {interval.shape}.")
        require_positive("interval", given)
    if x0 is not None:
        x0 = jnp.atleast_1d(as_array("x0", x0))
        if x0.shape != (n,):
            raise ValueError(f"x0 has shape {x0.shape}, but needs shape {(n,)}: A has shape {model.A.shape}.")
    amplitude = None if amplitude is None else as_amplitude(amplitude, m)
    data = _collect(model, key, interval, x0, amplitude, intervals, runs)
    if not is_traced(data) and not data.batch_shape and not all(np.isfinite(x).all() for x in jax.tree.leaves(data)):
        for name, matrix in (model._matrices() | {"x0": 0 if x0 is None else x0}).items():
            if not np.isfinite(matrix).all():
                raise ValueError(f"{name} holds NaN or infinity. Replace those entries with finite numbers.")
        raise ValueError("The state overflowed during the experiment. Shorten interval, or raise runs.")
    return data


@functools.partial(jax.jit, static_argnums=(5, 6))
def _collect(
    model: Model,
    key: PRNGKeyArray,
    interval: Array | None,
    x0: Array | None,
    amplitude: Array | None,
    intervals: int,
    runs: int,
) -> Data:
    def one(model: Model, key: PRNGKeyArray) -> Data:
        return _experiment(model, key, interval, x0, amplitude, intervals, runs)

    shape = model.batch_shape
    if not shape:
        return one(model, key)
    count = math.prod(shape)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[-2:]).reshape(count, *x.shape[-2:]), model)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(one)(flat, jax.random.split(key, count)))


def _experiment(
    model: Model,
    key: PRNGKeyArray,
    interval: Array | None,
    x0: Array | None,
    amplitude: Array | None,
    intervals: int,
    runs: int,
) -> Data:
    n, m = model.states, sum(model.inputs)
    plant = jnp.concatenate([model.A, *model.B], 1)
    dtype = plant.dtype
    if model.dt is not None:
        plant = plant - jnp.eye(n, n + m, dtype=dtype)
    units, rate = _natural_units(jax.lax.stop_gradient(plant))
    plant = plant * units / units[:n, None]

    # With z = (x, u) at the start of an interval, the interval's column is area @ z.
    area = jnp.eye(n + m, dtype=dtype)
    if model.dt is None:
        if interval is None:
            growth = _growth(jax.lax.stop_gradient(plant[:, :n]) / rate, math.ceil(intervals / runs))
            interval = jnp.minimum(1, _GROWTH / jnp.maximum(growth, 1)) / rate
        area = _held_integral(jnp.pad(plant, ((0, m), (0, 0))), interval.astype(dtype))

    level_key, start_key = jax.random.split(key)
    levels = jax.random.uniform(level_key, (intervals, m), dtype, -1, 1)
    starts = jax.random.normal(start_key, (intervals, n), dtype)
    if amplitude is not None:
        levels = levels * amplitude.astype(dtype) / units[n:]
        starts = starts * jax.lax.stop_gradient(jnp.max(amplitude.astype(dtype) / units[n:]))
    if x0 is not None:
        starts = starts.at[0].set(x0.astype(dtype) / units[:n])
    fresh = np.isin(np.arange(intervals), np.arange(runs) * intervals // runs)

    def step(x: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        restart, start, level = given
        x = jnp.where(restart, start, x)
        column = mm(area, jnp.concatenate([x, level]))
        # The change is integrated as such: subtracting two states would lose the digits of the slow modes.
        change = mm(plant, column)
        return x + change, jnp.concatenate([change, column])

    columns = jax.lax.scan(step, starts[0], (jnp.asarray(fresh), starts, levels))[1] * jnp.concatenate(
        [units[:n], units]
    )
    delta_x, x, *u = jnp.split(columns.T, np.cumsum([n, n, *model.inputs[:-1]]))
    return Data(delta_x, x, u, None if model.C is None else [mm(C, x) for C in model.C], model.dt)


def _natural_units(plant: Array) -> tuple[Array, Array]:
    """Sizes of the states and inputs in which [A, B] is balanced, and a bound on the rate of A in those."""
    n = len(plant)
    A, B = plant[:, :n], plant[:, n:]

    # A chain of integrators has no rate of its own, and would let the floor below sink without end.
    least = 0.2 * jnp.exp(jnp.log(jnp.where(A != 0, jnp.abs(A), 1)).sum() / jnp.maximum((A != 0).sum(), 1))

    def sweep(_: Array, state: Array) -> Array:
        # Osborne's iteration, with half steps. Without the floor it would pull apart, without end, states that
        # are coupled one way only, and rounding in the large ones would pass for a coupling from the small ones.
        sizes = jnp.abs(A) * state.T / state
        entering, leaving = sizes.sum(1, keepdims=True), sizes.sum(0)[:, None]
        floor = jnp.maximum(jnp.mean(jnp.sqrt(entering) * jnp.sqrt(leaving)), least)
        ratio = jnp.where(floor > 0, (entering + floor) / (leaving + floor), 1)
        return jnp.where(jnp.maximum(ratio, 1 / ratio) > 2, state * ratio**0.25, state)

    state = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones((n, 1), A.dtype))
    rate = jnp.abs(A * state.T / state).sum(1).max()
    rate = jnp.where(rate > 0, rate, 1)
    push = jnp.abs(B / state).max(0)
    return jnp.concatenate([state[:, 0], rate / jnp.where(push > 0, push, rate)]), rate


def _growth(A: Array, time: int) -> Array:
    """About log ‖exp(A · time)‖ for ‖A‖ ≤ 1, by squaring with the scale kept apart."""
    squarings = math.ceil(math.log2(time)) + 4
    step = A * (time / 2**squarings)

    def square(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        flow, logarithm = mm(carry[0], carry[0]), 2 * carry[1]
        size = jnp.abs(flow).max()
        return flow / size, logarithm + jnp.log(size)

    start = jnp.eye(len(A), dtype=A.dtype) + step + mm(step, step) / 2, jnp.zeros((), A.dtype)
    return jax.lax.fori_loop(0, squarings, square, start)[1]


def _held_integral(F: Array, interval: Array) -> Array:
    """S(T) = ∫ exp(Ft) dt over [0, T]: integrate S' = I + FS over a short step, then double it up to T.

    Doubling is exact for a linear plant, so a stiff one costs no more than any other.
    """
    identity = jnp.eye(len(F), dtype=F.dtype)
    reach = jax.lax.stop_gradient(8 * interval * jnp.abs(F).sum(1).max())
    doublings = jnp.ceil(jnp.log2(jnp.maximum(reach, 1)))
    h = interval / 2**doublings
    term = diffrax.ODETerm(lambda t, S, args: h * (identity + mm(F, S)))
    solver = diffrax.Dopri8(scan_kind="bounded")  # This kind has both forward and reverse derivatives.
    t0, t1, zero = jnp.zeros((), F.dtype), jnp.ones((), F.dtype), jnp.zeros_like(F)
    S = solver.step(term, t0, t1, zero, None, solver.init(term, t0, t1, zero, None), False)[0]

    def double(k: Array, S: Array) -> Array:
        live = jnp.where(k < doublings, S, 0)
        return S + live + mm(mm(F, live), live)

    return jnp.where(doublings <= _DOUBLINGS, jax.lax.fori_loop(0, _DOUBLINGS, double, S), jnp.nan)
