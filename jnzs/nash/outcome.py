"""What every solver hands back."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.laned.layout import Layout
from jnzs.laned.stacked import Units
from jnzs.problem.status import Status


class Outcome(NamedTuple):
    """An answer, with the units and the Cayley shift that its derivative will need."""

    K: Array
    P: Array
    code: Array
    residual: Array
    steps: Array
    units: Units
    shift: Array

    def for_user(self, la: Layout, meaningful: Array) -> "Outcome":
        """From natural units to the user's. Whatever is not meaningful or not finite becomes zero."""
        K, P = self.K * self.units.of_gains(la), self.P * self.units.of_values(la)
        shown = meaningful & la.all(jnp.isfinite(K)) & la.all(jnp.isfinite(P)).all(0)
        return self._replace(
            K=jnp.where(shown, K, 0),
            P=jnp.where(shown, P, 0),
            code=jnp.where(shown | (self.code != 0), self.code, np.int32(Status.INACCURATE)),
            residual=jnp.where(shown & (self.residual < jnp.inf), self.residual, jnp.inf),
        )
