"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.inverse import inverse
from jnzs.laned.lanes import add_up
from jnzs.laned.layout import Layout


class History(NamedTuple):
    """The last few differences between outputs and between errors, in a ring, and the Gram matrix of the latter."""

    outputs: Array
    errors: Array
    gram: Array
    last_output: Array
    last_error: Array


def empty_history(la: Layout, window: int, output: Array, error: Array) -> History:
    shape = list(error.shape)
    shape[la.row] = shape[la.col] = window
    outputs, errors = (jnp.zeros((window, *x.shape), x.dtype) for x in (output, error))
    return History(outputs, errors, jnp.zeros(shape, error.dtype), jnp.zeros_like(output), jnp.zeros_like(error))


def mix(
    la: Layout, history: History, step: Array, output: Array, error: Array, remember: Array
) -> tuple[History, Array, Array]:
    """The affine combination of recent (output, error) pairs with the least error.

    `output` is a stack of matrices and `error` one matrix. Lanes without `remember` forget their history and get
    their own pair back. Walker and Ni, "Anderson acceleration for fixed-point iterations", SINUM 49 (2011).
    """
    window = len(history.errors)
    slot = jax.lax.rem(step, jnp.int32(window))

    def store(ring: Array, change: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(ring, change, slot, 0, allow_negative_indices=False)

    def against_ring(x: Array) -> Array:
        return jnp.moveaxis(add_up(errors * x, (la.row, la.col))[..., None], (0, -1), (la.row, la.col))

    change = jnp.where(remember, error - history.last_error, 0)
    outputs = store(history.outputs, jnp.where(remember, output - history.last_output, 0))
    errors = store(history.errors, change)
    rows, cols, column = la.index(window, la.row), la.index(window, la.col), against_ring(change)
    # A zero on the diagonal marks a slot as forgotten, which spares clearing the rings.
    gram = jnp.where(rows == slot, la.t(column), jnp.where(cols == slot, column, jnp.where(remember, history.gram, 0)))
    used = la.diagonal(gram) > 0
    ridge = 1 + float(jnp.finfo(error.dtype).eps) ** 0.6 * la.eye(gram)
    system = jnp.where(used & la.t(used), gram * ridge, la.eye(gram))
    weights = la.mm(inverse(la, system), jnp.where(used, against_ring(error), 0))
    weights = jnp.swapaxes(weights[None], 0, la.row)
    history = History(outputs, errors, gram, output, error)
    return history, output - add_up(weights[:, None] * outputs, (0,)), error - add_up(weights * errors, (0,))
