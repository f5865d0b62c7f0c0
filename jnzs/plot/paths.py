"""States, inputs and estimates against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jnzs.observers.design import Observers, SteadyObservers, check_single
from jnzs.simulation.simulate import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 12


def states(path: Path, ax: "Axes | None" = None, *, labels: Sequence[str] | None = None) -> "Axes":
    """Plot every state of one run."""
    _check(path)
    names = [f"$x_{{{k + 1}}}$" for k in range(path.x.shape[1])]
    return _lines(path, np.asarray(path.x), names, labels, "state", ax, "default")


def inputs(path: Path, ax: "Axes | None" = None, *, labels: Sequence[str] | None = None) -> "Axes":
    """Plot every input of one run. u₂,₁ is the second player's first input."""
    _check(path)
    names = [f"$u_{{{i + 1},{k + 1}}}$" for i, u in enumerate(path.u) for k in range(u.shape[1])]
    return _lines(path, np.hstack(path.u), names, labels, "input", ax, "default" if path.dt is None else "steps-post")


def estimates(
    path: Path,
    observers: Observers | SteadyObservers | None = None,
    ax: "Axes | None" = None,
    *,
    state: int = 0,
    players: Sequence[int] | None = None,
    deviations: float = 2.0,
) -> "Axes":
    """Plot one state and each player's estimate of it. States and players are counted from zero.

    With `observers`, a band of ± `deviations` standard deviations of the error, from M_ii, surrounds each estimate.
    The band is interpolated between the observers' times, so design them on the path's.
    """
    _check(path)
    if path.estimates is None:
        raise ValueError("This path has no estimates. Pass observers=... to jnzs.simulate.")
    t, n, count = np.asarray(path.t), path.x.shape[1], len(path.estimates)
    if state not in range(n):
        raise ValueError(f"state must be one of the {n} states, counted from zero, not {state!r}.")
    players = range(count) if players is None else np.atleast_1d(players).tolist()
    if not set(players) <= set(range(count)):
        raise ValueError(f"players must list some of the {count} players, counted from zero, not {players!r}.")
    if observers is not None:
        check_single("estimates", observers)
        if (observers.model.states, observers.model.players) != (n, count):
            raise ValueError(f"The observers are not this path's, which has {n} states and {count} players.")
    ax = new_axes(ax)
    ax.plot(t, path.x[:, state], color="black", label=f"$x_{{{state + 1}}}$")
    for i in players:
        estimate, color, label = np.asarray(path.estimates[i][:, state]), f"C{i}", f"player {i + 1}'s estimate"
        if observers is not None:
            variance = np.maximum(np.asarray(observers.M)[..., (i + 1) * n + state, (i + 1) * n + state], 0)
            if isinstance(observers, Observers):
                variance = np.interp(t, observers.t, variance, right=np.nan)
            width, label = deviations * np.sqrt(variance), f"{label} ± {deviations:g}σ"
            ax.fill_between(t, estimate - width, estimate + width, color=color, alpha=0.2, linewidth=0)
        ax.plot(t, estimate, color=color, linewidth=1, label=label)
    ax.set(xlabel="time", ylabel=f"state {state + 1}", xlim=(t[0], t[-1]))
    ax.legend()
    return ax


def new_axes(ax: Any) -> "Axes":
    """The given axes, or those of a new figure. Matplotlib is slow to import, so it loads on first use."""
    import matplotlib.pyplot as plt

    if ax is not None and not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one set of Matplotlib axes, not {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _check(path: Path) -> None:
    if not isinstance(path, Path):
        raise TypeError(f"path must come from jnzs.simulate, but it is a {type(path).__name__}.")
    if path.x.ndim != 2:
        raise ValueError(f"The plot shows one run, but this path holds a batch {path.x.shape[:-2]}. Pass path[k].")


def _lines(
    path: Path, values: np.ndarray, names: list[str], labels: Sequence[str] | None, what: str, ax: Any, style: Any
) -> "Axes":
    if labels is not None and len(labels) != len(names):
        raise ValueError(f"labels needs one entry per {what}, which makes {len(names)}, but it has {len(labels)}.")
    ax, t = new_axes(ax), np.asarray(path.t)
    for column, label in zip(values.T, names if labels is None else labels, strict=True):
        ax.plot(t, column, label=label, linewidth=1.2, drawstyle=style)
    ax.set(xlabel="time", ylabel=what, xlim=(t[0], t[-1]))
    if len(names) <= _MOST_IN_LEGEND:
        ax.legend(ncols=1 if len(names) <= 4 else 2)
    return ax
