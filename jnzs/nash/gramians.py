"""The Gramians of a closed loop, which prove its stability and bound its gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.game.equations import closed_loop
from jnzs.game.stacked import Gains, Game
from jnzs.numerics.lyapunov import lyapunov_operator, stein_form, sum_series
from jnzs.numerics.matrices import (
    MATRIX_AXES,
    Count,
    Flag,
    Numbers,
    Scalar,
    Square,
    Squares,
    identity_like,
    norm,
    trace,
)
from jnzs.numerics.precision import epsilon

_REFINEMENTS = 4
_LARGEST_DEFECT = 0.9  # A'X + XA = −I + D proves stability as long as ‖D‖ < 1.


class _State(NamedTuple):
    step: Count
    gramians: Float[Array, "3 n n"]
    defects: Float[Array, "3 n n"]
    decays: Flag
    proved: Flag


def gramians(game: Game, K: Gains, D: Square, S: Square, shift: Scalar) -> tuple[Float[Array, "2 n n"], Square, Flag]:
    """The X with Ac'X + XAc = −I and with −D, and Y with AcY + YAc' = −S; and whether the first proves stability."""
    Ac, eps = closed_loop(game, K), epsilon(K.dtype)
    loops, weights = jnp.stack([Ac, Ac, Ac.T]), jnp.stack([identity_like(Ac), D, S])
    stein = stein_form(Ac, shift, game.discrete)
    steins = jax.tree.map(lambda own, adjoint: jnp.stack([own, own, adjoint]), stein, stein.adjoint())
    entries = jnp.abs(game.A) + jnp.abs(game.B) @ jnp.abs(K)  # What the rounding of Ac is relative to.

    def refine(state: _State) -> _State:
        corrections, decays = sum_series(steins, state.defects, eps**0.5)
        gramians = state.gramians + corrections
        defects = weights + lyapunov_operator(loops, gramians, game.discrete)
        proved = decays & (norm(defects[0]) + eps * norm(jnp.abs(gramians[0]) @ entries) < _LARGEST_DEFECT)
        return _State(step=state.step + 1, gramians=gramians, defects=defects, decays=decays, proved=proved)

    def unfinished(state: _State) -> Flag:
        return state.decays & ~state.proved & (state.step < _REFINEMENTS)

    start = _State(jnp.int32(0), jnp.zeros_like(weights), weights, decays=jnp.bool_(True), proved=jnp.bool_(False))
    end = jax.lax.while_loop(unfinished, refine, start)
    return end.gramians[:2], end.gramians[2], end.proved


def hankel_sum(X: Squares, Y: Square) -> Numbers:
    """A bound on Σσ, where the σ² are the eigenvalues of XY, that is sharp when one of them dominates."""
    n, product = len(Y), X @ Y
    squares = jnp.abs(trace(product))
    # The largest σ² is at least Σσ⁴ / Σσ², and the other n − 1 share what is left.
    largest = jnp.clip(
        jnp.sum(product * product.mT, MATRIX_AXES) / jnp.where(squares > 0, squares, 1), squares / n, squares
    )
    return jnp.sqrt(largest) + jnp.sqrt((n - 1) * (squares - largest))
