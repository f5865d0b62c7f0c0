"""Lyapunov equations by doubling, in O(n³) and with nothing but products and one inverse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.laned.inverse import inverse
from jnzs.laned.layout import Layout


class Stein(NamedTuple):
    """A Lyapunov equation in the form X = step' X step + feed' W feed. No `feed` means the identity."""

    step: Array
    feed: Array | None

    def adjoint(self, la: Layout) -> "Stein":
        return Stein(la.t(self.step), None if self.feed is None else la.t(self.feed))


def full_depth(dtype: jax.typing.DTypeLike) -> int:
    """The number of doublings after which a mode that has not decayed is within rounding of the boundary."""
    return int(0.88 * jnp.finfo(dtype).nmant)


def first_shift(la: Layout, A: Array) -> Array:
    """A typical size of A's eigenvalues, from traces, which no change of coordinates alters."""
    n = A.shape[la.row]
    size = jnp.maximum(jnp.abs(la.trace(A)) / n, jnp.sqrt(jnp.abs(la.sum(A * la.t(A))) / n))
    # The odd factor keeps round numbers from giving an exactly zero pivot.
    return jnp.where(size > 0, 0.7313 * size, 1)


def better_shift(la: Layout, shift: Array, stein: Stein) -> Array:
    """Move the shift towards the middle of the eigenvalues' moduli, where the Cayley transform has zero trace."""
    mean = jnp.clip(jnp.nan_to_num(la.trace(stein.step) / stein.step.shape[la.row]), -0.999, 0.999)
    return shift * jnp.sqrt((1 - mean) / (1 + mean))


def stein_form(la: Layout, A: Array, shift: Array, discrete: bool) -> Stein:
    """A'X + XA + W = 0 by the Cayley transform (shift + A)(shift − A)⁻¹, or A'XA − X + W = 0 as it stands."""
    if discrete:
        return Stein(A, None)
    resolvent = inverse(la, shift * la.eye(A) - A)
    return Stein(2 * shift * resolvent - la.eye(A), jnp.sqrt(2 * shift) * resolvent)


def double(la: Layout, stein: Stein, W: Array, depth: ArrayLike, tail: float) -> tuple[Array, Array]:
    """Sum the series X = Σ stepᵏ' feed' W feed stepᵏ for a stack of symmetric W, doubling its length each time.

    Each lane stops after `depth` doublings, or once the rest of the series is below `tail` relative to X.
    Returns X and whether the latter happened, which shows that the matrix is stable.

    Smith, "Matrix equation XA + BX = C", SIAM J. Appl. Math. 16 (1968).
    """
    overflow = float(jnp.finfo(W.dtype).max) ** 0.5

    def live(level: Array, size: Array) -> Array:
        return (size > tail) & (size < overflow) & (level < depth)

    def extend(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        level, X, power, size = carry
        active = live(level, size)
        X = jnp.where(active, X + la.congruence(X, power), X)
        power = la.mm(power, power)
        return level + 1, X, power, jnp.where(active, la.sum(power * power), size)

    X = W if stein.feed is None else la.congruence(W, stein.feed)
    start = jnp.int32(0), X, stein.step, la.sum(stein.step * stein.step)
    _, X, _, size = jax.lax.while_loop(lambda carry: jnp.any(live(carry[0], carry[3])), extend, start)
    return la.sym(X), size <= tail


def rough_factors(la: Layout, stein: Stein) -> Array:
    """What `roughly` needs, stacked and in single precision."""
    step = stein.step.astype(jnp.float32)
    feed = [] if stein.feed is None else [stein.feed.astype(jnp.float32)]
    return jnp.stack([*feed, step, la.mm(step, step)])


def roughly(la: Layout, factors: Array, W: Array) -> Array:
    """The first four terms of the series that `double` sums: a cheap preconditioner for Lyapunov equations."""

    def extend(level: Array, X: Array) -> Array:
        factor = jax.lax.dynamic_index_in_dim(factors, level, keepdims=False, allow_negative_indices=False)
        return (level >= len(factors) - 2) * X + la.congruence(X, factor)

    return la.sym(jax.lax.fori_loop(0, len(factors), extend, W.astype(factors.dtype)).astype(W.dtype))


def solve_lyapunov(la: Layout, A: Array, W: Array, discrete: bool = False) -> tuple[Array, Array]:
    """X with A'X + XA + W = 0, or A'XA − X + W = 0, and whether A is stable. X is meaningless if it is not.

    W is symmetric and may be a stack. Not differentiable in reverse mode; see `lyapunov`.
    """
    stein = stein_form(la, A, first_shift(la, A), discrete)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        X = carry[0]
        defect = W + 2 * la.sym(half_rate(la, A, X, discrete))
        change, stable = double(la, stein, defect, full_depth(A.dtype), float(jnp.finfo(A.dtype).eps))
        return X + change, stable

    return jax.lax.fori_loop(0, 3, refine, (jnp.zeros_like(W), la.full(A, False, bool)))


def lyapunov(la: Layout, A: Array, W: Array, discrete: bool = False) -> tuple[Array, Array]:
    """`solve_lyapunov` with implicit derivatives of any order."""
    return jax.lax.custom_linear_solve(
        lambda X: -2 * la.sym(half_rate(la, A, la.sym(X), discrete)),
        la.sym(W),
        solve=lambda _, rhs: solve_lyapunov(la, A, la.sym(rhs), discrete),
        transpose_solve=lambda _, rhs: solve_lyapunov(la, la.t(A), la.sym(rhs), discrete),
        has_aux=True,
    )


def half_rate(la: Layout, A: Array, X: Array, discrete: bool) -> Array:
    """A matrix D with D + D' = A'X + XA, or A'XA − X; the latter without cancellation when A is near I."""
    if not discrete:
        return la.mm(X, A)
    return la.t(la.mm(la.t(la.mm(X, A - la.eye(A))), (A + la.eye(A)) / 2))
