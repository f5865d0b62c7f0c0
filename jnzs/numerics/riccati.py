"""The Riccati equation of one controller, by the structure-preserving doubling algorithm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jnzs.numerics.inverse import inverse
from jnzs.numerics.lyapunov import full_depth
from jnzs.numerics.matrices import Count, Flag, Scalar, Square, identity_like, square_norm, sym
from jnzs.numerics.precision import epsilon

_OFF_ROUND_NUMBERS = 1.1347  # A factor that keeps the shift away from the eigenvalues of a matrix of round numbers.
_GROWTH_EXPONENT = -1.6  # Once ‖P‖² passes this power of ε, rounding is about to hide the direction of P.


class _Horizon(NamedTuple):
    """The problem over 2^level steps, as one step with the plant E, the authority G and the weight P."""

    level: Count
    E: Square
    G: Square
    P: Square
    going: Flag
    converged: Flag


def solve_riccati(
    A: Square, S: Square, Q: Square, discrete: bool, tail: float | Scalar, invert: Callable[[Square], Square] = inverse
) -> tuple[Square, Flag]:
    """The stabilising P with A'P + PA − PSP + Q = 0, or P = A'P(I + SP)⁻¹A + Q, and whether it converged.

    The problem is balanced, and convergence is assured for positive semidefinite S and Q. Each step doubles the
    horizon of a finite problem, until its transition matrix has squared norm below `tail`. If the plant cannot be
    stabilised, P grows without bound along the modes that are out of reach; it is returned before rounding hides
    that direction. For an indefinite S, give an `invert` that pivots. Not differentiable.

    Chu, Fan and Lin, "A structure-preserving doubling algorithm for continuous-time algebraic Riccati equations",
    Linear Algebra Appl. 396 (2005).
    """
    I = identity_like(A)

    def double(horizon: _Horizon) -> _Horizon:
        level, E, G, P, *_ = horizon
        J = invert(I + G @ P)
        JE = J @ E
        longer = sym(P + E.T @ (P @ JE))
        transition = E @ JE
        growth = square_norm(longer)
        finite = growth < jnp.inf
        converged = finite & (square_norm(transition) <= tail)
        return _Horizon(
            level=level + 1,
            E=transition,
            G=sym(G + E @ (J @ G) @ E.T),
            P=jnp.where(finite, longer, P),
            going=~converged & (growth < epsilon(A.dtype) ** _GROWTH_EXPONENT) & (level + 1 < full_depth(A.dtype)),
            converged=converged,
        )

    E, G, P = (A, S, Q) if discrete else _cayley(A, S, Q, invert)
    start = _Horizon(level=jnp.int32(0), E=E, G=G, P=P, going=jnp.bool_(True), converged=jnp.bool_(False))
    end = jax.lax.while_loop(lambda horizon: horizon.going, double, start)
    return end.P, end.converged


def hamiltonian_rate(A: Square, S: Square, Q: Square) -> Scalar:
    """The root mean square of the singular values of [[A, −S], [−Q, −A']]."""
    return jnp.sqrt(jnp.sum(A * A + (S * S + Q * Q) / 2) / len(A))


def _cayley(A: Square, S: Square, Q: Square, invert: Callable[[Square], Square]) -> tuple[Square, Square, Square]:
    """The discrete-time problem that has the same solution as the continuous-time one."""
    I = identity_like(A)
    shift = _OFF_ROUND_NUMBERS * hamiltonian_rate(A, S, Q)
    resolvent = invert(A - shift * I)
    seen = Q @ resolvent
    inner = 2 * shift * invert(A - shift * I + S @ seen.T)
    return I + inner, sym(inner @ (S @ resolvent.T)), sym(inner.T @ seen)
