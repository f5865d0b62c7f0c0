"""The plant that data matrices describe."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jnzs.data.matrices import Data
from jnzs.laned.batching import flatten_batch, in_chunks, merge_vmap, on_devices, unshared
from jnzs.laned.layout import Layout
from jnzs.laned.least_squares import least_squares
from jnzs.problem.model import Model
from jnzs.problem.status import Status, first_failure

System = Model | Data


class Blur(NamedTuple):
    """Rounding leaves entry (i, j) of [A, B] uncertain by about rows[i] · columns[j]."""

    rows: Float[Array, "*batch n 1"]
    columns: Float[Array, "*batch 1 n+m"]


class Identified(NamedTuple):
    """The least-squares plant. Where `code` is not SUCCESS, its matrices and their derivatives are zero."""

    model: Model
    code: Int[Array, "*batch"]
    rank: Int[Array, "*batch"]
    condition: Float[Array, "*batch"]
    misfit: Float[Array, "*batch"]  # The relative residual of delta_x, as a root mean square over the states.
    blur: Blur


def as_model(system: System, devices: tuple[jax.Device, ...] = ()) -> tuple[Model, Int[Array, "*batch"]]:
    """The model of either kind of system, and a `Status` code for each plant."""
    require_system(system)
    if isinstance(system, Model):
        return system, jnp.zeros((), jnp.int32)
    return identify(system, devices)[:2]


def require_system(system: Any) -> None:
    if not isinstance(system, Model | Data):
        raise TypeError(f"The system must be a jnzs.Model or jnzs.Data, not {type(system).__name__}.")


@functools.partial(jax.jit, static_argnums=1)
def identify(data: Data, devices: tuple[jax.Device, ...] = ()) -> Identified:
    """Fit [A, B] and C to the data. This is what the data-based method computes when Γ has least norm."""
    shape, n = data.batch_shape, data.states
    leaves = [data.x, *data.u], [data.delta_x, *(data.y or ())]
    dtype = jnp.result_type(*jax.tree.leaves(leaves))
    batch = jax.tree.map(lambda leaf: flatten_batch(leaf.astype(dtype), shape, 2), leaves)
    fitted = _fit(devices, batch) if math.prod(shape) else _fit_rows(Layout("first"), unshared(batch, 0))
    plant, code, rank, condition, misfit, rows, columns = (x.reshape(*shape, *x.shape[1:]) for x in fitted)
    A, *B = jnp.split(plant[..., :n, :], np.cumsum([n, *data.inputs[:-1]]), -1)
    C = None
    if data.y is not None:
        C = jnp.split(plant[..., n:, :n], np.cumsum([y.shape[-2] for y in data.y[:-1]], dtype=int), -2)
    return Identified(
        Model(A if data.dt is None else A + jnp.eye(n, dtype=dtype), B, C, data.dt),
        code,
        rank,
        condition,
        misfit,
        Blur(rows[..., :n, :], columns),
    )


def column_weights(la: Layout, regressors: Array) -> Array:
    """The row of factors that bring each column to unit length.

    Any right multiple of the data describes the same plant, and an unstable plant's columns span many decades.
    """
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(regressors), la.row, keepdims=True))
    used = largest > jnp.finfo(regressors.dtype).tiny
    largest = jnp.where(used, largest, 1)
    squares = jnp.sum((regressors / largest) ** 2, la.row, keepdims=True)
    return jnp.where(used, jax.lax.rsqrt(jnp.where(used, squares, 1)) / largest, 0)


def _fit_rows(la: Layout, rows: Any) -> tuple[Array, ...]:
    regressors, targets = (la.pack(jnp.concatenate(group, 1)) for group in rows)
    finite = la.all(jnp.isfinite(regressors)) & la.all(jnp.isfinite(targets))
    weights = column_weights(la, regressors)
    regressors, targets = regressors * weights, targets * weights
    size, columns, n = regressors.shape[la.row], regressors.shape[la.col], rows[0][0].shape[1]
    spare = columns > size  # Otherwise the fit is exact, and no noise shows.
    fit = least_squares(la, regressors, targets)
    plant = fit.coefficients
    rounding = 2 * jnp.finfo(targets.dtype).eps * _length(la, jax.lax.stop_gradient(targets))
    # A coefficient that is only rounding would pass for a real coupling once the solver has balanced the units.
    plant = plant - jax.lax.stop_gradient(jnp.where(jnp.abs(plant) <= 16 * rounding * fit.sensitivity, plant, 0))
    rank, misfit = fit.rank, la.full(targets, 0)
    if spare:
        changes, drift = (jnp.split(x, [n], la.row)[0] for x in (targets, plant))
        fake, misfit = _noise_fakes_rank(la, *jax.lax.stop_gradient((regressors, changes, drift, fit.sensitivity)))
        rank = rank - (fake & (rank == size))
    code = first_failure((~finite, Status.NOT_FINITE), (rank < size, Status.NOT_EXCITING))
    code, *report = map(la.unpack_numbers, (code, rank, fit.condition, misfit))
    return _where_fitted(code, la.unpack(plant)), code, *report, la.unpack(rounding), la.unpack(fit.sensitivity)


def _length(la: Layout, x: Array) -> Array:
    """The length of each row, without overflow."""
    largest = jnp.maximum(jnp.max(jnp.abs(x), la.col, keepdims=True), jnp.finfo(x.dtype).tiny)
    return largest * jnp.sqrt(la.sum((x / largest) ** 2, la.col))


def _noise_fakes_rank(
    la: Layout, regressors: Array, changes: Array, plant: Array, sensitivity: Array
) -> tuple[Array, Array]:
    """Whether some row differs from a mix of the others by no more than noise; and the misfit.

    Under pure feedback, or with a copied input, rounding or noise makes the rank full. What is a row's own is then
    small, and explains no more of delta_x than the residual does.
    """
    length = functools.partial(_length, la)
    n, size, columns = changes.shape[la.row], regressors.shape[la.row], regressors.shape[la.col]
    total, residual = length(changes), length(changes - la.mm(plant, regressors))
    misfit = jnp.sqrt(la.sum((residual / jnp.where(total > 0, total, 1)) ** 2) / n)
    noise = residual * (columns / (columns - size)) ** 0.5 + 10 * jnp.finfo(total.dtype).eps * total
    # A state's residual can be small by chance, so it is raised some way towards the others'.
    noise = jnp.clip(misfit * total, noise, 8 * noise)
    own = 1 / sensitivity
    share = own / la.t(length(regressors))
    # Under feedback an input also helps to cancel the noise in x, so it has to explain more.
    is_input = la.index(size, la.col) >= n
    idle = jnp.all(jnp.abs(plant) * own <= jnp.where(is_input, 12, 2.5) * noise, la.row, keepdims=True)
    # A state may well have no effect, so it counts only if noise also leaves its coefficients open.
    fake = idle & (share < 0.05) & (is_input | (misfit > 0.1 * share))
    return ~la.all(~fake), misfit


def _where_fitted(code: Array, matrices: Array) -> Array:
    return jnp.where((code == 0)[:, None, None], matrices, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fit(devices: tuple[jax.Device, ...], rows: Any) -> tuple[Array, ...]:
    return merge_vmap(on_devices(in_chunks(_fit_rows, rows[0][0].shape[1]), devices, 32))(rows)


@_fit.defjvp
def _fit_jvp(devices: tuple[jax.Device, ...], primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    result = _fit(devices, *primals)
    code = result[1]
    # Data that cannot be fitted become zeros, so that no NaN reaches the derivative of a shared leaf.
    rows, moves = jax.tree.map(lambda leaf: _where_fitted(code, leaf), (primals[0], tangents[0]))
    return result, jax.jvp(functools.partial(_fit_rows, Layout("first")), (rows,), (moves,))[1]
