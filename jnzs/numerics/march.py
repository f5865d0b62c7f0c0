"""Integrate a matrix differential equation from node to node with Diffrax, until it settles or breaks down."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

RUNNING, SETTLED, BROKE_DOWN, OUT_OF_STEPS = range(4)
MAX_STEPS = 2**20

_CHECKS = 1.6 ** -np.arange(1.0, 33.0)  # The fractions of the horizon at which to ask whether y has settled.
_SETTLED_WITHIN = 20  # Tolerances. A step at its limit of stability leaves fast modes hovering at about one.


class Equation(Protocol):
    """dy/dt = rate(t, y), where t counts from the last node."""

    def rate(self, t: Array, y: Any) -> Any: ...

    def error(self, change: Any, y: Any) -> Array:
        """The size of a change to y, relative to y and free of units."""


class Settling(Equation, Protocol):
    def distance(self, y: Any) -> Array:
        """How far y is from a stable equilibrium, as `error` measures it; infinite if there is none."""


class Stepping(NamedTuple):
    """The static options of an integration."""

    max_steps: int = MAX_STEPS
    adjoint: diffrax.AbstractAdjoint | None = None


class Progress(NamedTuple):
    """How far an integration has come. Once `state` is not RUNNING, it stays where it is."""

    step: Array
    elapsed: Array
    state: Array
    steps: Array

    @staticmethod
    def start(rate: Array) -> "Progress":
        """Begin with a step that is short beside 1 / rate: a rejected step that overflows would spoil gradients."""
        step = 1e-3 / jnp.maximum(jax.lax.stop_gradient(rate), float(jnp.finfo(rate.dtype).tiny) ** 0.5)
        return Progress(step, jnp.zeros_like(step), jnp.int32(RUNNING), jnp.int32(0))


class Nodes(NamedTuple):
    """The intervals to cross, in order."""

    start: Array
    length: Array
    check: Array  # Whether to test for settling at the end.


def with_checks(offsets: Array) -> tuple[Nodes, Array]:
    """Intervals from zero through all `offsets`, and the index of the one that ends at each offset.

    Extra nodes in geometric progression let a long horizon stop early however few offsets there are.
    """
    ends = jnp.concatenate([offsets, jax.lax.stop_gradient(offsets[-1]) * _CHECKS.astype(offsets.dtype)])
    order = jnp.argsort(ends)
    starts = jnp.concatenate([jnp.zeros(1, ends.dtype), ends[order][:-1]])
    return Nodes(starts, ends[order] - starts, order >= len(offsets)), jnp.argsort(order)[: len(offsets)]


class _Controller(diffrax.AbstractStepSizeController):
    """A PI controller on the equation's own error measure.

    Diffrax's weighs each entry by itself, which suits neither mixed units nor the entries of a covariance that
    pass through zero. The state is the next step before it is cut short at a node, and the last error.
    """

    measure: Callable = eqx.field(static=True)
    tol: ArrayLike
    elapsed: ArrayLike
    first: Array

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return t0 + self.first, (self.first, jnp.ones_like(self.first))

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, error_order: Any, state: Any
    ) -> Any:
        (planned, before), taken = state, jax.lax.stop_gradient(t1 - t0)
        error = self.measure(*jax.lax.stop_gradient((y_error, y1_candidate, args))) / self.tol
        error = jnp.where(jnp.isnan(error), jnp.inf, jnp.maximum(error, 1e-6)).astype(taken.dtype)
        keep = error <= 1
        step = taken * jnp.clip(0.9 * error**-0.17 * jnp.where(keep, before**0.04, 1), 0.2, 4)
        step = jnp.where(keep & (taken < 0.9 * planned), jnp.maximum(step, planned), step)
        start = jnp.where(keep, t1, t0)
        limits = jnp.finfo(step.dtype)
        stalled = step < max(1e-12, 2 * float(limits.eps)) * jnp.abs(self.elapsed + start) + limits.tiny
        result = diffrax.RESULTS.where(stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return keep, start, start + step, False, (step, jnp.where(keep, error, before)), result


def integrate(
    equation: Equation,
    y: Any,
    span: tuple[ArrayLike, ArrayLike],
    progress: Progress,
    tol: ArrayLike,
    stepping: Stepping,
    record: bool = False,
) -> tuple[Any, Array, Progress]:
    """y and t where the integration over `span` ends, or with `record` after every step and padded with infinity."""
    flat, unravel = ravel_pytree(y)  # One vector makes for fewer and larger operations in the solver.
    t0, t1 = (jnp.asarray(t, flat.dtype) for t in span)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, equation: ravel_pytree(equation.rate(t, unravel(y)))[0]),
        diffrax.Tsit5(),
        t0,
        t1,
        None,  # Diffrax would check a first step with a host callback, which JAX's compilation cache refuses.
        flat,
        equation,
        saveat=diffrax.SaveAt(t0=record, t1=not record, steps=record, controller_state=True),
        stepsize_controller=_Controller(
            lambda change, y, equation: equation.error(unravel(change), unravel(y)),
            tol,
            progress.elapsed,
            progress.step,
        ),
        adjoint=stepping.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=48),
        max_steps=stepping.max_steps,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None and solution.controller_state is not None
    tired = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(tired, jnp.int32(OUT_OF_STEPS), jnp.int32(BROKE_DOWN))
    reached = jax.lax.stop_gradient(jnp.max(jnp.abs(solution.ts - t0), where=jnp.isfinite(solution.ts), initial=0))
    progress = Progress(
        jax.lax.stop_gradient(jnp.where(t0 == t1, progress.step, solution.controller_state[0])),
        progress.elapsed + reached,
        jnp.where(solution.result == diffrax.RESULTS.successful, progress.state, failure),
        progress.steps + solution.stats["num_steps"].astype(jnp.int32),
    )
    if record:
        return jax.vmap(unravel)(solution.ys), solution.ts, progress
    return unravel(solution.ys[0]), solution.ts[0], progress


def advance(
    equation: Settling, y: Any, node: Nodes, progress: Progress, tol: ArrayLike, stepping: Stepping
) -> tuple[Any, Progress]:
    """Cross one interval, unless the integration has stopped."""
    length = jnp.where(progress.state == RUNNING, node.length, 0)
    y, _, progress = integrate(equation, y, (0.0, length), progress, tol, stepping)
    running = progress.state == RUNNING
    settled = jax.lax.cond(
        node.check & running & (progress.steps > 64),
        lambda equation, y: equation.distance(y) < _SETTLED_WITHIN * tol,
        lambda *_: False,
        *jax.lax.stop_gradient((equation, y)),
    )
    return y, progress._replace(state=jnp.where(settled, SETTLED, progress.state))


def fastest_rate(A: Array) -> Array:
    """A bound on the moduli of A's eigenvalues that depends only weakly on the units of the states."""
    A = jnp.abs(jax.lax.stop_gradient(A))
    size = jnp.ones((), A.dtype)
    for root in (1, 1 / 2, 1 / 4, 1 / 8):
        norm = A.sum(-1).max()
        A = A / jnp.where(norm > 0, norm, 1)
        A, size = A @ A, size * norm**root
    return size


def relative_change(change: Array, sizes: Array) -> Array:
    """max |change_jk| / √(sizes_j sizes_k): the error of a covariance or a value matrix, or of a stack of them."""
    root = jax.lax.rsqrt(jnp.maximum(sizes, jnp.finfo(sizes.dtype).tiny))
    return jnp.max(jnp.abs(change) * root[..., :, None] * root[..., None, :])


def diagonal(matrix: Array) -> Array:
    """The magnitudes on the diagonal of each matrix in a stack."""
    return jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1))
