"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps.

Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numer. Anal. 49 (2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.numerics.inverse import inverse
from jnzs.numerics.matrices import Count, Flag, diagonal, identity_like
from jnzs.numerics.precision import epsilon

_RIDGE_EXPONENT = 0.6  # The Gram matrix gets this power of ε on its diagonal, since late errors are nearly parallel.


class Sample(NamedTuple):
    """What one step of the iteration gave, and how far that is from a fixed point."""

    output: Float[Array, "*output"]
    error: Float[Array, "*error"]


class Mixing(NamedTuple):
    """The last few differences between samples, in a ring, and the Gram matrix of their errors."""

    outputs: Float[Array, "window output"]
    errors: Float[Array, "window error"]
    gram: Float[Array, "window window"]
    last: Sample


def start_mixing(window: int, like: Sample) -> Mixing:
    """An empty memory of `window` steps. With a window of zero, `mix` does nothing."""
    dtype = like.error.dtype
    return Mixing(
        outputs=jnp.zeros((window, like.output.size), dtype),
        errors=jnp.zeros((window, like.error.size), dtype),
        gram=jnp.zeros((window, window), dtype),
        last=jax.tree.map(jnp.zeros_like, like),
    )


def mix(mixing: Mixing, sample: Sample, step: Count, remember: Flag) -> tuple[Mixing, Sample]:
    """sample − Σ w_k Δsample_k, with the weights that minimise the norm of its error.

    Without `remember`, the earlier samples are forgotten and this one comes back as it is.
    """
    window = len(mixing.gram)
    if window == 0:
        return mixing, sample
    slot = jax.lax.rem(step, np.int32(window))
    change = jax.tree.map(lambda new, old: jnp.where(remember, new - old, 0).ravel(), sample, mixing.last)
    outputs = jax.lax.dynamic_update_index_in_dim(mixing.outputs, change.output, slot, 0, allow_negative_indices=False)
    errors = jax.lax.dynamic_update_index_in_dim(mixing.errors, change.error, slot, 0, allow_negative_indices=False)

    # A zero on the diagonal marks a slot as forgotten, which spares clearing the rings.
    overlaps, newest = errors @ change.error, np.arange(window, dtype=np.int32) == slot
    gram = jnp.where(newest[:, None], overlaps, jnp.where(newest, overlaps[:, None], remember * mixing.gram))
    used, I = diagonal(gram) > 0, identity_like(gram)
    normal = jnp.where(used & used[:, None], gram * (1 + epsilon(gram.dtype) ** _RIDGE_EXPONENT * I), I)
    weights = inverse(normal) @ jnp.where(used, errors @ sample.error.ravel(), 0)
    mixed = Sample(
        output=sample.output - (weights @ outputs).reshape(sample.output.shape),
        error=sample.error - (weights @ errors).reshape(sample.error.shape),
    )
    return Mixing(outputs=outputs, errors=errors, gram=gram, last=sample), mixed
