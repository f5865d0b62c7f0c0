"""Check the times at which a user wants answers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jnzs.numerics.precision import epsilon
from jnzs.problem.arrays import Numeric, as_array, is_traced
from jnzs.problem.status import raise_if

_DISORDER = "ts must hold finite times in strictly increasing order."
OFF_SAMPLE = 1e-6  # The share of a step by which a typed time may miss a sample.
TIME_ROUNDINGS = 8  # Two computed times that differ by so many roundings are the same time.


def as_times(ts: Numeric) -> Float[Array, " times"]:
    """A vector of at least two increasing times."""
    times = as_array("ts", ts)
    if times.ndim != 1 or times.size < 2:
        raise ValueError(
            f"ts must be a vector of at least two times, such as np.linspace(0, 10, 201), but has shape {times.shape}."
        )
    if is_traced(ts):
        return raise_if(times, ~(jnp.isfinite(times).all() & (jnp.diff(times) > 0).all()), _DISORDER)
    known = np.asarray(ts, times.dtype)
    wrong = ~(np.isfinite(known[:-1]) & np.isfinite(known[1:]) & (known[1:] > known[:-1]))
    if wrong.any():
        k = int(wrong.argmax())
        raise ValueError(f"{_DISORDER} But ts[{k}] is {known[k]:g} and ts[{k + 1}] is {known[k + 1]:g}.")
    return times


def as_jumps(jumps: Numeric | None) -> Float[Array, " jumps"] | None:
    """The times at which a function of t jumps, in any order. None if there are none."""
    if jumps is None:
        return None
    times = jnp.atleast_1d(as_array("jumps", jumps))
    if times.ndim != 1:
        raise ValueError(f"jumps must be a vector of times, which a batch shares, but has shape {times.shape}.")
    return raise_if(times, ~jnp.isfinite(times).all(), "jumps must hold finite times.") if times.size else None


def as_samples(ts: Numeric, dt: float) -> tuple[Float[Array, " times"], Int[Array, " times"], int]:
    """Times of a discrete-time plant, the number of steps from the first to each, and the last of those numbers."""
    times = as_times(ts)
    eps = epsilon(times.dtype)
    if is_traced(ts):
        # The number of steps fixes the shapes, so it cannot depend on traced values.
        steps = jnp.arange(times.size)
        missed = jnp.abs(times - times[0] - dt * steps) > OFF_SAMPLE * dt + TIME_ROUNDINGS * eps * jnp.abs(times).max()
        message = (
            f"In discrete time a traced ts must hold every sample, ts[0] + {dt:g} * arange(len(ts)). "
            "To skip samples, make ts a NumPy array that the function closes over."
        )
        return raise_if(times, missed.any(), message), steps, times.size - 1
    known = np.asarray(ts, float)
    counts = np.rint((known - known[0]) / dt).astype(int)
    off = np.abs(known - known[0] - dt * counts) > OFF_SAMPLE * dt + TIME_ROUNDINGS * eps * np.abs(known).max()
    off[1:] |= np.diff(counts) == 0
    if off.any():
        raise ValueError(
            f"In discrete time, ts must lie a whole number of steps dt = {dt:g} apart, but ts[0] is {known[0]:g} and "
            f"ts[{off.argmax()}] is {known[off.argmax()]:g}. Use dt * np.arange(steps + 1)."
        )
    return times, jax.device_put(counts), int(counts[-1])
