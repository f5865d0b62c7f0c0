"""Linear systems given as functions, by a minimal-residual Krylov method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.laned.layout import Layout


class _State(NamedTuple):
    step: Array
    x: Array
    residual: Array
    size: Array
    direction: Array
    directions: Array
    images: Array


def stack_dot(la: Layout, a: Array, b: Array) -> Array:
    """The inner product of two stacks of matrices."""
    return la.sum(la.sum(a * b), 0)[0]


def minimise_residual(
    la: Layout, operator: Callable[[Array], Array], b: Array, tol: ArrayLike, window: int, max_steps: int
) -> tuple[Array, Array]:
    """Solve operator(x) = b for a stack of matrices x. Returns x and the relative residual.

    Each direction's image is made orthogonal to the last `window` images, so up to that many steps this equals
    GMRES. The next direction is the residual, or the last image where the residual stagnates: Jiránek and
    Rozložník, "Adaptive version of Simpler GMRES", Numer. Algorithms 53 (2010).
    """
    scale = jnp.sqrt(stack_dot(la, b, b))
    scale = jnp.where(scale == 0, 1, scale)
    b = b / scale

    def live(state: _State) -> Array:
        return (state.size > tol**2) & (state.step < max_steps)

    def advance(state: _State) -> _State:
        def orthogonalise(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            direction, image = (
                jax.lax.dynamic_index_in_dim(ring, k, keepdims=False, allow_negative_indices=False)
                for ring in (state.directions, state.images)
            )
            overlap = stack_dot(la, pair[1], image)
            return pair[0] - overlap * direction, pair[1] - overlap * image

        pair = state.direction, operator(state.direction)
        direction, image = jax.lax.fori_loop(jnp.int32(0), jnp.minimum(state.step, window), orthogonalise, pair)
        length = jnp.sqrt(stack_dot(la, image, image))
        active = live(state) & (length > 0)
        direction, image = (jnp.where(active, x * (1 / length), 0) for x in (direction, image))
        share = stack_dot(la, state.residual, image)
        residual = state.residual - share * image
        size = stack_dot(la, residual, residual)
        slot = jax.lax.rem(state.step, jnp.int32(window))
        return _State(
            state.step + 1,
            state.x + share * direction,
            residual,
            size,
            jnp.where(size < 0.8 * state.size, residual, image),
            jax.lax.dynamic_update_index_in_dim(state.directions, direction, slot, 0, allow_negative_indices=False),
            jax.lax.dynamic_update_index_in_dim(state.images, image, slot, 0, allow_negative_indices=False),
        )

    ring = jnp.zeros((window, *b.shape), b.dtype)
    start = _State(jnp.int32(0), jnp.zeros_like(b), b, stack_dot(la, b, b), b, ring, ring)
    end = jax.lax.while_loop(lambda state: jnp.any(live(state)), advance, start)
    return end.x * scale, jnp.sqrt(end.size)
