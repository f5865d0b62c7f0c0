"""The Riccati equation of one controller, by the structure-preserving doubling algorithm."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jnzs.laned.inverse import inverse
from jnzs.laned.layout import Layout
from jnzs.laned.lyapunov import full_depth


def solve_riccati(
    la: Layout, A: Array, S: Array, Q: Array, discrete: bool, tail: ArrayLike, active: ArrayLike = True
) -> tuple[Array, Array]:
    """The stabilising P with A'P + PA − PSP + Q = 0, or P = A'P(I + SP)⁻¹A + Q, and whether it converged.

    S and Q are positive semidefinite, and the problem is balanced. Each step doubles the horizon of a finite
    problem, until its transition matrix has squared norm below `tail`. If the plant cannot be stabilised, P grows
    without bound along the modes that are out of reach; it is returned before rounding hides that direction.

    Chu, Fan and Lin, "A structure-preserving doubling algorithm for continuous-time algebraic Riccati equations",
    Linear Algebra Appl. 396 (2005).
    """
    eye, huge = la.eye(A), float(jnp.finfo(A.dtype).eps) ** -1.6

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        level, E, G, P, live, converged = carry
        coupling = inverse(la, eye + la.mm(G, P))
        moved = la.mm(coupling, E)
        longer = la.sym(P + la.mm(la.t(E), la.mm(P, moved)))
        G = la.sym(G + la.mm(la.mm(E, la.mm(coupling, G)), la.t(E)))
        E = la.mm(E, moved)
        growth = la.sum(longer * longer)
        live &= growth < jnp.inf
        done = live & (la.sum(E * E) <= tail)
        return level + 1, E, G, jnp.where(live, longer, P), live & ~done & (growth < huge), converged | done

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < full_depth(A.dtype)) & jnp.any(carry[4])

    no = la.full(A, False, bool)
    start: tuple[Array, ...] = jnp.int32(0), *((A, S, Q) if discrete else _cayley(la, A, S, Q)), no | active, no
    _, _, _, P, _, converged = jax.lax.while_loop(unfinished, extend, start)
    return P, converged


def hamiltonian_rate(la: Layout, A: Array, S: Array, Q: Array) -> Array:
    """The root mean square of the singular values of [[A, −S], [−Q, −A']]."""
    return jnp.sqrt(la.sum(A * A + (S * S + Q * Q) / 2) / A.shape[la.row])


def _cayley(la: Layout, A: Array, S: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The discrete-time problem that has the same solution as the continuous-time one."""
    # The odd factor keeps the shift away from the eigenvalues of a matrix of round numbers.
    shift = 1.1347 * hamiltonian_rate(la, A, S, Q)
    shifted = A - shift * la.eye(A)
    resolvent = inverse(la, shifted)
    seen = la.mm(Q, resolvent)
    inner = 2 * shift * inverse(la, shifted + la.mm(S, la.t(seen)))
    return la.eye(A) + inner, la.sym(la.mm(inner, la.mm(S, la.t(resolvent)))), la.sym(la.mm(la.t(inner), seen))
