"""The Gramians of a closed loop, which prove its stability and bound its gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.game.equations import closed_loop
from jnzs.game.stacked import Gains, Game
from jnzs.numerics.lyapunov import lyapunov_operator, stein_form, sum_series
from jnzs.numerics.matrices import Count, Flag, Scalar, Square, identity_like, norm, trace
from jnzs.numerics.precision import epsilon

_REFINEMENTS = 4
_LARGEST_DEFECT = 0.9  # A'X + XA = −I + D proves stability as long as ‖D‖ < 1.


class _State(NamedTuple):
    count: Count
    both: Float[Array, "2 n n"]
    defects: Float[Array, "2 n n"]
    decays: Flag
    proved: Flag


def gramians(game: Game, K: Gains, S: Square, shift: Scalar) -> tuple[Square, Square, Flag]:
    """X with Ac'X + XAc = −I and Y with AcY + YAc' = −S, refined until X proves stability; and whether it does."""
    Ac, eps = closed_loop(game, K), epsilon(K.dtype)
    loops, weights = jnp.stack([Ac, Ac.T]), jnp.stack([identity_like(Ac), S])
    stein = stein_form(Ac, shift, game.discrete)
    steins = jax.tree.map(lambda *pair: jnp.stack(pair), stein, stein.adjoint())
    entries = jnp.abs(game.A) + jnp.abs(game.B) @ jnp.abs(K)  # What the rounding of Ac is relative to.

    def refine(state: _State) -> _State:
        corrections, decays = sum_series(steins, state.defects, eps**0.5)
        both = state.both + corrections
        defects = weights + lyapunov_operator(loops, both, game.discrete)
        proved = decays & (norm(defects[0]) + eps * norm(jnp.abs(both[0]) @ entries) < _LARGEST_DEFECT)
        return _State(count=state.count + 1, both=both, defects=defects, decays=decays, proved=proved)

    def unfinished(state: _State) -> Flag:
        return state.decays & ~state.proved & (state.count < _REFINEMENTS)

    start = _State(jnp.int32(0), jnp.zeros_like(weights), weights, decays=jnp.bool_(True), proved=jnp.bool_(False))
    end = jax.lax.while_loop(unfinished, refine, start)
    return end.both[0], end.both[1], end.proved


def hankel_sum(X: Square, Y: Square) -> Scalar:
    """A bound on Σσ, where the σ² are the eigenvalues of XY, that is sharp when one of them dominates."""
    n, product = len(X), X @ Y
    squares = jnp.abs(trace(product))
    # The largest σ² is at least Σσ⁴ / Σσ², and the other n − 1 share what is left.
    largest = jnp.clip(jnp.sum(product * product.T) / jnp.where(squares > 0, squares, 1), squares / n, squares)
    return jnp.sqrt(largest) + jnp.sqrt((n - 1) * (squares - largest))
