"""Choose between explicit and implicit steps, by trying which of them gets further for the work."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from jnzs.numerics.matrices import Count, Flag, Scalar

_SMALL = 512  # The entries up to which a step's time goes into overheads rather than into products of matrices.
_COSTS = 40, 250  # An implicit step takes about as long as so many explicit ones: in a small equation, in a large one.
_CREDIT = 5  # The implicit steps that may be lost while they grow to their full length.
_FIRST_WAIT = 12  # Explicit steps come first, for the time of so many implicit ones. Most equations end sooner.
_LONGEST_WAIT = 2**20  # Keeps the doubling of the wait within int32.


def implicit_cost(entries: int) -> int:
    return _COSTS[entries > _SMALL]


class Method(NamedTuple):
    """Which kind of step comes next. No eigenvalue is needed: the lengths of the accepted steps decide."""

    implicit: Flag
    explicit_steps: Count  # Since the last implicit one.
    wait: Count  # When to try implicit steps, in their cost. It doubles with each try that does not pay.
    explicit_step: Scalar  # The length of the last explicit step.
    credit: Scalar  # What implicit steps have lately saved, in their cost.

    @staticmethod
    def start(dtype: DTypeLike) -> "Method":
        return Method(
            implicit=jnp.bool_(False),
            explicit_steps=jnp.int32(0),
            wait=jnp.int32(_FIRST_WAIT),
            explicit_step=jnp.ones((), dtype),
            credit=jnp.full((), _CREDIT, dtype),
        )

    def after_explicit(self, length: Scalar, cut_short: Flag, cost: int) -> "Method":
        """A step that was cut short at a node says nothing about stiffness, and does not count."""
        count = self.explicit_steps + ~cut_short
        return self._replace(
            implicit=count >= self.wait * cost,
            explicit_steps=count,
            explicit_step=jnp.where(cut_short, self.explicit_step, length),
            credit=jnp.full_like(self.credit, _CREDIT),
        )

    def after_implicit(self, length: Scalar, cost: int) -> "Method":
        credit = self.credit + length / (cost * self.explicit_step) - 1
        wait = jnp.where(credit < 0, jnp.minimum(2 * self.wait, _LONGEST_WAIT), self.wait)
        return self._replace(
            implicit=credit >= 0,
            explicit_steps=jnp.zeros_like(self.explicit_steps),
            wait=jnp.where(credit >= _CREDIT, _FIRST_WAIT // 2, wait),
            credit=jnp.minimum(credit, _CREDIT),
        )
