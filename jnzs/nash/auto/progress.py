"""What the quick and the exact iteration share: how a step is measured, and how they end."""

from typing import NamedTuple

import jax.numpy as jnp

from jnzs.game.stacked import Gains, Game, Values
from jnzs.numerics.matrices import Count, Flag, Numbers, Scalar, square_norm

# Longer windows save hardly a step. Games with no more states than the short one has steps take that one.
_SHORT_WINDOW = 4
_LONG_WINDOW = 6


class Iterate(NamedTuple):
    P: Values
    shift: Scalar  # A shift that suits the closed loop's Cayley transform.
    steps: Count
    stabilised: Flag  # False if the gains were seen not to stabilise before a step could be taken.
    stable: Flag  # The same for the last gains.


def mixing_window(game: Game) -> int:
    """One player needs no mixing: the iteration is then Newton's method."""
    return 0 if game.players == 1 else _SHORT_WINDOW if game.states <= _SHORT_WINDOW else _LONG_WINDOW


def relative_change(of_P: Values, P: Values, of_K: Gains, K: Gains) -> Scalar:
    """The largest of the ‖ΔP_i‖ / ‖P_i‖ and ‖ΔK‖ / ‖K‖."""

    def ratio(change: Numbers, size: Numbers) -> Numbers:
        return jnp.where(change == 0, 0, change / size)

    in_P, in_K = ratio(square_norm(of_P), square_norm(P)), ratio(square_norm(of_K), square_norm(K))
    return jnp.sqrt(jnp.maximum(jnp.max(in_P), in_K))
