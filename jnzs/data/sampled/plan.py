"""The choices that make the estimate a pure function of a log's samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.data.evidence import Hold, Offsets
from jnzs.data.sampled.backend import PerStep, Values
from jnzs.data.sampled.log import Log
from jnzs.data.sampled.options import Options
from jnzs.data.sampled.trapezoid import NODES_FOR_JITTER, count_nodes
from jnzs.problem.arrays import is_traced

PLAIN = 0  # As a window: least squares on single steps, with no instruments.
LONG_RUN = 50  # Rows. An operating point for each of many shorter runs biases a noisy fit, by about 1 / rows.


class Plan(NamedTuple):
    hold: Hold
    discrete: bool
    offsets: Offsets
    nodes: int  # The step lengths at which the conversion to a common length is exact; 1 if all are equal.
    degree: int = 0  # Of the polynomial in time that stands for each run's sensor drift.
    delay: Float[Values, " m"] | None = None
    delay_errors: Float[Values, "m m"] | None = None  # A factor of a fitted delay's covariance, in samples.
    weights: PerStep | None = None  # The reciprocal of each step's noise level; by default all alike.
    window: int = PLAIN  # A window rises over this many steps, and falls over as many.
    rank: int | None = None  # The most directions that the log is trusted to show.


def first_plan(log: Log, options: Options) -> Plan:
    """What the options fix, and for the rest what holds for most logs."""
    discrete = options.dt is not None
    undelayed = options.delay is None or not (is_traced(options.delay) or np.any(options.delay))
    return Plan(
        hold=Hold.HELD if options.hold is None else options.hold,
        discrete=discrete,
        offsets=Offsets.PER_RUN if options.offsets is None else options.offsets,
        nodes=1 if discrete else NODES_FOR_JITTER if is_traced(log.h) else count_nodes(log.h[log.h > 0]),
        degree=int(bool(options.drifts)),
        delay=None if undelayed else options.delay,
    )
