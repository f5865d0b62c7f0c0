"""The Pareto front, with the Nash equilibrium marked."""

from typing import TYPE_CHECKING

import numpy as np

from jnzs.cooperative.pareto import ParetoFront

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pareto_front(front: ParetoFront, ax: "Axes | None" = None, *, players: tuple[int, int] = (0, 1)) -> "Axes":
    """Plot two players' costs along the front of one game, and the points that all prefer to the equilibrium.

    With more than two players the front is a surface, and this is its projection on `players`, counted from zero.
    """
    import matplotlib.pyplot as plt

    if not isinstance(front, ParetoFront):
        raise TypeError(f"front must come from jnzs.pareto_front, but it is a {type(front).__name__}.")
    if front.values.ndim != 2:
        raise ValueError(f"The plot shows one game, but this front holds a batch of shape {front.values.shape[1:-1]}.")
    count, pair = front.values.shape[1], list(players)
    if len(pair) != 2 or len(set(pair) & set(range(count))) != 2:
        raise ValueError(f"players must name two different players of {count}, counted from zero, not {players}.")
    if not np.any(front.solutions.success):
        raise ValueError(f"No point of the front was solved: {front.solutions.result}")
    ax = ax or plt.subplots(layout="constrained")[1]
    order = np.argsort(np.asarray(front.weights)[:, pair[0]])
    values, better = np.asarray(front.values)[order][:, pair], np.asarray(front.improves)[order]
    style = ".-" if count == 2 else "."
    ax.plot(*values.T, style, label="Pareto front")
    if better.any():
        ax.plot(*values[better].T, style, color="C2", linewidth=3, markersize=9, label="better for every player")
    if front.nash.success:
        nash = np.asarray(front.nash_values)[pair]
        ax.plot(*nash[:, None], "*", color="C3", markersize=14, label="Nash equilibrium")
        ax.axvline(nash[0], color="0.8", linewidth=0.8, zorder=0)
        ax.axhline(nash[1], color="0.8", linewidth=0.8, zorder=0)
    else:
        ax.set_title(f"No equilibrium to mark: {front.nash.result.status.name}")
    # The ends of a front can be decades away from the equilibrium.
    for column, set_scale in zip(values.T, (ax.set_xscale, ax.set_yscale), strict=True):
        if np.nanmax(column) > 100 * np.nanmin(column) > 0:
            set_scale("log")
    ax.set(xlabel=f"cost of player {pair[0] + 1}", ylabel=f"cost of player {pair[1] + 1}")
    ax.legend()
    return ax
