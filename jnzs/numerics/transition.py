"""What a linear stochastic system does over an interval: its exact transition, noise and cost."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jnzs.laned.inverse import cholesky
from jnzs.laned.layout import SINGLE
from jnzs.numerics import march

_DOUBLINGS = 64


class Loop(NamedTuple):
    """dz = drift z dt + noise of this intensity, while player i pays z'weight[i]z at the given discount rate."""

    drift: Array
    intensity: Array | None
    weight: Array
    discount: Array


class Transition(NamedTuple):
    """z ↦ matrix z + noise of this covariance, at an expected cost of z'value[i]z + offset[i].

    Costs are discounted to the start of the interval. Without noise, `covariance` and `offset` are None.
    """

    matrix: Array
    covariance: Array | None
    value: Array
    offset: Array | None


def standstill(loop: Loop) -> Transition:
    """The transition over no time."""
    eye, value = SINGLE.eye(loop.drift), jnp.zeros_like(loop.weight)
    if loop.intensity is None:
        return Transition(eye, None, value, None)
    return Transition(eye, jnp.zeros_like(eye), value, value[:, 0, 0])


def later_end(loop: Loop, length: ArrayLike, so_far: Transition) -> Transition:
    """The rate of change of a transition as the end of its interval moves forwards."""
    weight = jnp.exp(-loop.discount * length) * loop.weight
    matrix, value = loop.drift @ so_far.matrix, SINGLE.congruence(weight, so_far.matrix)
    if so_far.covariance is None or loop.intensity is None:
        return Transition(matrix, None, value, None)
    spread = loop.drift @ so_far.covariance
    return Transition(matrix, spread + spread.T + loop.intensity, value, jnp.sum(weight * so_far.covariance, (1, 2)))


def earlier_start(loop: Loop, so_far: Transition) -> Transition:
    """The rate of change of a transition as the start of its interval moves backwards."""
    carried = so_far.value @ loop.drift
    matrix, value = so_far.matrix @ loop.drift, carried + carried.mT + loop.weight - loop.discount * so_far.value
    if so_far.offset is None or loop.intensity is None:
        return Transition(matrix, None, value, None)
    offset = jnp.sum(so_far.value * loop.intensity, (1, 2)) - loop.discount * so_far.offset
    return Transition(matrix, SINGLE.congruence(loop.intensity, so_far.matrix.T), value, offset)


def transition_error(change: Transition, transition: Transition, units: Array, value: Array, variance: Array) -> Array:
    """The relative size of a change to a transition, for states of the typical sizes `units`.

    The cost and the noise start from zero in each interval, so they are judged beside what they add to: a typical
    value matrix per player, and the variances of the state.
    """
    rows = units + jnp.abs(transition.matrix) @ units
    error = jnp.max(jnp.abs(change.matrix) @ units / rows)
    largest = jnp.max((jnp.abs(transition.value) + jnp.abs(value)) * units * units[:, None], (1, 2))[:, None]
    error = jnp.maximum(error, march.relative_change(change.value, largest / units**2))
    if change.covariance is None or transition.covariance is None:
        return error
    own = march.diagonal(transition.covariance)
    floor = 1e-4 * jnp.max(own / units**2) * units**2
    return jnp.maximum(error, march.relative_change(change.covariance, variance + own + floor))


def constant_transition(loop: Loop, length: Array) -> Transition:
    """The transition of a loop that does not change: one short Runge–Kutta step, doubled until it spans `length`.

    The work grows with the logarithm of length × rate, so neither stiffness nor a long interval matters.
    """
    shortness = 64 if length.dtype == jnp.float64 else 4
    pace = jax.lax.stop_gradient((march.fastest_rate(loop.drift) + jnp.abs(loop.discount)) * length)
    doublings = jnp.clip(jnp.ceil(jnp.log2(shortness * pace)), 3, _DOUBLINGS)
    short, zero = length * jnp.exp2(-doublings), jnp.zeros_like(length)

    solver, (start, unravel) = diffrax.Tsit5(scan_kind="bounded"), ravel_pytree(standstill(loop))
    term: diffrax.ODETerm = diffrax.ODETerm(lambda t, y, loop: ravel_pytree(later_end(loop, t, unravel(y)))[0])
    first = solver.step(term, zero, short, start, loop, solver.init(term, zero, short, start, loop), False)[0]

    def twice(half: Transition, span: Array) -> Transition:
        matrix, fade = half.matrix, jnp.exp(-loop.discount * span)
        value = half.value + fade * SINGLE.congruence(half.value, matrix)
        if half.covariance is None or half.offset is None:
            return Transition(matrix @ matrix, None, value, None)
        offset = half.offset + fade * (half.offset + jnp.sum(half.value * half.covariance, (1, 2)))
        covariance = half.covariance + SINGLE.congruence(half.covariance, matrix.T)
        return Transition(matrix @ matrix, covariance, value, offset)

    def extend(level: Array, half: Transition) -> Transition:
        span = short * jnp.exp2(jnp.minimum(level, doublings))
        return jax.lax.cond(level < doublings, twice, lambda same, _: same, half, span)

    return jax.lax.fori_loop(0, _DOUBLINGS, extend, unravel(first))


def square_root(covariance: Array) -> Array:
    """A triangular S with SS' = covariance, which may be singular.

    Each variance is raised by the least of a few fractions that lets the factorisation through: 1e-14 for a sound
    float64 matrix, more where integration error has left a singular one slightly indefinite.
    """
    eye, eps = SINGLE.eye(covariance), float(jnp.finfo(covariance.dtype).eps)
    variance = jax.lax.stop_gradient(jnp.diag(covariance))
    varies = variance > jnp.finfo(variance.dtype).tiny / eps
    size = jnp.sqrt(jnp.where(varies, variance, 1))
    correlation = jnp.where(varies & varies[:, None], covariance / size / size[:, None], eye)
    fixed = jax.lax.stop_gradient(correlation)
    lift = jax.lax.while_loop(
        lambda lift: (lift < 1) & jnp.isnan(cholesky(fixed + lift / 2 * eye)).any(),
        lambda lift: 32 * lift,
        jnp.asarray(50 * eps, eye.dtype),
    )
    return jnp.where(varies, size, 0)[:, None] * cholesky(correlation + lift * eye)
