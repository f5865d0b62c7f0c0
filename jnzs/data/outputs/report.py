"""What an identified plant remembers of its log."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float


class Comparison(eqx.Module):
    """Measured against simulated outputs, thinned to what a plot can show. A row of NaN separates runs."""

    t: Float[np.ndarray, " rows"]
    measured: Float[np.ndarray, "rows p"]
    simulated: Float[np.ndarray, "rows p"]
    held_out: Bool[np.ndarray, " rows"]


class Report(eqx.Module):
    """How well an identified plant explains its log.

    Attributes:
        fit: per output, 1 − rms(measured − simulated) / std(measured).
        held_out: whether `fit` is measured on rows that were kept from the fit, which needs a long log.
        order: the number of states, without those of the delay.
        delay: per input, its delay in units of time.
        samples: the rows of the log.
        span: the time that they cover.
        notes: a sentence on each thing that was fitted or mended: delays, missing rows, spikes, uneven times.
        warnings: each doubt about the model, with a remedy.
        comparison: what `plot.fit` draws.
        input_scale: per input, its standard deviation in the log.
        deviations: independent errors of [[A, B, L], [C, 0, 0]], each of one standard deviation.
    """

    fit: Float[np.ndarray, " p"]
    held_out: bool = eqx.field(static=True)
    order: int = eqx.field(static=True)
    delay: tuple[float, ...] = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    span: float = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    comparison: Comparison = eqx.field(repr=False)
    input_scale: Float[np.ndarray, " m"] = eqx.field(repr=False)
    deviations: Float[np.ndarray, "parameters n+p n+m+p"] = eqx.field(repr=False)
