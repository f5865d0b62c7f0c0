"""Solve X − h(LX + XR) = W roughly and in O(n³): the linear system of an implicit step of a matrix equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.numerics.inverse import inverse
from jnzs.numerics.lyapunov import first_shift, full_depth, stein_form
from jnzs.numerics.matrices import Count, Flag, Matrices, Scalar, Squares, identity_like, norm

_TAIL = 0.05  # The share of X that may be left out. An outer iteration makes up for it.


class Linear(NamedTuple):
    """The map X ↦ left X + X right, for a stack of matrices X. None is zero, and a vector has only a left side."""

    left: Squares | None = None
    right: Squares | None = None


class Resolvent(NamedTuple):
    """X = Σ E.leftᵏ (F.left W F.right) E.rightᵏ. With one side only, the first term is all, and E is None."""

    F: Linear
    E: Linear | None

    def transpose(self) -> "Resolvent":
        return jax.tree.map(lambda matrix: matrix.mT, self)


def resolvent(linear: Linear, h: Scalar) -> Resolvent:
    """The inverse of X ↦ X − h(LX + XR). With both sides it holds only where hL − ½ and hR − ½ are stable."""
    if linear.left is None or linear.right is None:
        found = Resolvent(F=jax.tree.map(lambda side: inverse(identity_like(side) - h * side), linear), E=None)
    else:
        sides = [h * side - identity_like(side) / 2 for side in (linear.left, linear.right)]
        fastest = jnp.maximum(*(jax.vmap(first_shift)(side.reshape(-1, *side.shape[-2:])).max() for side in sides))
        # The slowest modes lie near −½, and the best shift is the geometric mean of the extremes.
        left, right = (stein_form(side, jnp.sqrt(fastest / 2), discrete=False) for side in sides)
        found = Resolvent(F=Linear(left.F, right.F), E=Linear(left.E, right.E))
    # A step that fails is thrown away, but a NaN here would outlive it in the derivatives.
    return jax.tree.map(lambda matrix: jnp.where(jnp.isfinite(matrix), matrix, 0), found)


class _Series(NamedTuple):
    level: Count
    X: Matrices  # The sum of the first 2^level terms.
    power: Linear  # E^(2^level)


def apply_resolvent(resolvent: Resolvent, W: Float[Array, "*stack"]) -> Float[Array, "*stack"]:
    """X, by Smith's doubling. The work grows with the logarithm of the stiffness."""
    if W.ndim == 1:
        return apply_resolvent(resolvent, W[:, None])[:, 0]
    first_term = _between(resolvent.F, W)
    if resolvent.E is None:
        return first_term
    overflow = float(jnp.finfo(W.dtype).max) ** 0.5

    def unfinished(series: _Series) -> Flag:
        left, right = jax.tree.leaves(series.power)
        rest = norm(left).max() * norm(right).max()
        return (rest > _TAIL) & (rest < overflow) & (series.level < full_depth(W.dtype))

    def double(series: _Series) -> _Series:
        square = jax.tree.map(lambda side: side @ side, series.power)
        return _Series(level=series.level + 1, X=series.X + _between(series.power, series.X), power=square)

    return jax.lax.while_loop(unfinished, double, _Series(level=jnp.int32(0), X=first_term, power=resolvent.E)).X


def _between(sides: Linear, X: Matrices) -> Matrices:
    X = X if sides.right is None else X @ sides.right
    return X if sides.left is None else sides.left @ X
