"""Linear differential equations with constant coefficients: one short step, squared until it spans the interval."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jnzs.numerics.matrices import Count, Scalar, Square, identity_like

Flow = TypeVar("Flow")

_SHORT = 1 / 8  # The first step, in units of the fastest time constant.
_TERMS = 12  # Of the Taylor series over that step. The next is below rounding, even for a Lyapunov equation.
_LEAST_SQUARINGS = 2  # A nilpotent matrix has no rate, and yet its series may be long.
_MOST_SQUARINGS = 64
_RATE_SQUARINGS = 4  # `fastest_rate` looks at powers up to the eighth.


def step_and_square(
    rate: Callable[[Flow], Flow], start: Flow, twice: Callable[[Flow], Flow], length: Scalar, fastest: Scalar
) -> Flow:
    """y(length) for dy/dt = rate(y) and y(0) = start, where `rate` is affine and `twice` takes y(t) to y(2t).

    The work grows with the logarithm of length × fastest rate, so neither stiffness nor a long interval matters.
    Differentiable in both modes.
    """
    squarings = count_squarings(length, fastest)
    step = length * jnp.exp2(-squarings)

    def add_term(y: Flow, order: Scalar) -> tuple[Flow, None]:
        """Horner's rule for the Taylor series."""
        return jax.tree.map(lambda first, slope: first + step / order * slope, start, rate(y)), None

    def square(level: Count, y: Flow) -> Flow:
        return jax.lax.cond(level < squarings, twice, lambda same: same, y)

    first, _ = jax.lax.scan(add_term, start, jnp.arange(_TERMS, 0, -1, dtype=step.dtype))
    # Reverse mode needs a loop of fixed length.
    last = jax.lax.fori_loop(0, _MOST_SQUARINGS, square, first)
    return jax.tree.map(lambda x: jnp.where(squarings > _MOST_SQUARINGS, jnp.nan, x), last)


def count_squarings(length: Scalar, fastest: Scalar) -> Scalar:
    """How often `step_and_square` doubles its first step."""
    return jnp.maximum(jnp.ceil(jnp.log2(jax.lax.stop_gradient(fastest * length) / _SHORT)), _LEAST_SQUARINGS)


def exponential_integral(F: Square, length: Scalar) -> Square:
    """S = ∫ exp(Ft) dt over [0, length]. Then exp(F length) = I + FS, without cancellation over a short interval."""
    n = len(F)
    forcing = jnp.hstack([F, identity_like(F)])
    # Y = [exp(Ft) − I, S]. To form the first block as FS would multiply the rounding of S by the fastest rate.
    return step_and_square(
        rate=lambda Y: forcing + F @ Y,
        start=jnp.zeros_like(forcing),
        twice=lambda Y: 2 * Y + Y[:, :n] @ Y,
        length=length,
        fastest=fastest_rate(F),
    )[:, n:]


def fastest_rate(A: Square) -> Scalar:
    """‖|A|⁸‖^(1/8): a bound on the moduli of A's eigenvalues that depends only weakly on the units of the states."""
    power = jnp.abs(jax.lax.stop_gradient(A))
    bound = jnp.ones((), A.dtype)
    for level in range(_RATE_SQUARINGS):
        norm = power.sum(-1).max()
        bound *= norm ** (0.5**level)
        power = power / jnp.where(norm > 0, norm, 1)
        power = power @ power
    return bound
