"""The summary of an ensemble."""

from typing import Any

import numpy as np

from jnzs.ensemble.results import Ensemble, share


def ensemble_summary(ensemble: Ensemble, axes: Any = None) -> np.ndarray:
    """Plot how the games ended and, for those solved, the steps, the stability margin and the price of anarchy.

    Takes and returns four axes. Counts are on a logarithmic scale, so that the rare games show.
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    if not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must come from jnzs.solve_ensemble, but it is a {type(ensemble).__name__}.")
    axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")[1] if axes is None else np.asarray(axes)
    if axes.size != 4:
        raise ValueError(f"The summary needs four axes, but got {axes.size}.")
    outcomes, *panels = axes.flat
    counts = ensemble.result.counts()
    names, colours = [status.name.lower().replace("_", " ") for status in counts], ["C3" if s else "C0" for s in counts]
    bars = outcomes.barh(names, list(counts.values()), color=colours, log=True)
    outcomes.bar_label(bars, [f"{count:,}" for count in counts.values()], padding=3)
    outcomes.set(title=f"{share(ensemble)} of {len(ensemble.index):,} games solved", xlabel="games")
    outcomes.set(xlim=(0.5, 3 * len(ensemble.index) ** 1.2), ylim=(max(len(counts), 3) - 0.4, -0.6))

    measures = {
        "steps": ensemble.steps,
        "stability margin": ensemble.margin,
        "price of anarchy": ensemble.price_of_anarchy,
    }
    for ax, (label, values) in zip(panels, measures.items(), strict=True):
        values = values[ensemble.success & np.isfinite(values)]
        ax.set(xlabel=label, ylabel="games")
        if not len(values):
            ax.set_title("no game has one")
            continue
        low, high = float(values.min()), float(values.max())
        if label == "steps":
            width = int(high - low) // 80 + 1
            edges = np.arange(low - 0.5, high + width, width)
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif high > 1000 * low > 0:
            edges = np.geomspace(low, high, 61)
            ax.set_xscale("log")
        else:
            pad = 1e-6 * max(abs(high), 1e-30)  # Values that differ by rounding only still get bins.
            edges = np.linspace(low - pad, high + pad, 61)
        ax.stairs(np.histogram(values, edges)[0], edges, fill=True)
        ax.set(yscale="log", ylim=(0.5, None), title=f"median {np.median(values):.4g}")
    return axes
