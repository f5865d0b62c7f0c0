"""States, outputs, inputs and estimates against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jnzs.observers.design import Observers, SteadyObservers, check_single
from jnzs.simulation.path import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names: TypeAlias = str | Sequence[str] | None

_MOST_IN_LEGEND = 12
_MOST_IN_ONE_COLUMN = 4
_DASHES = ("--", ":", "-.")  # For the players' targets, in turn.


def states(
    path: Path, ax: "Axes | None" = None, *, labels: Names = None, units: Names = None, time_unit: str | None = None
) -> "Axes":
    """Plot every state of one run, and in broken lines the targets of the players that weigh it.

    Args:
        path: from `jnzs.simulate`.
        ax: the axes to draw on; by default those of a new figure.
        labels: a name per line.
        units: one unit for all lines, or a unit per line.
        time_unit: the unit of `path.t`.
    """
    _check(path)
    names = _names("state", [f"$x_{{{k + 1}}}$" for k in range(path.x.shape[1])], labels, units)
    ax = new_axes(ax)
    _draw(ax, path, np.asarray(path.x), names, with_targets=path.y is None)
    return _finish(ax, path, _axis_label("state", units), time_unit)


def outputs(
    path: Path, ax: "Axes | None" = None, *, labels: Names = None, units: Names = None, time_unit: str | None = None
) -> "Axes":
    """Plot the outputs of a run of an identified plant, with their targets. The arguments are those of `states`."""
    _check(path)
    if path.y is None:
        raise ValueError("This path has no outputs, since its plant is not from jnzs.identify. Use plot.states.")
    names = _names("output", [f"$y_{{{k + 1}}}$" for k in range(path.y.shape[1])], labels, units)
    ax = new_axes(ax)
    _draw(ax, path, np.asarray(path.y), names, with_targets=True)
    return _finish(ax, path, _axis_label("output", units), time_unit)


def inputs(
    path: Path, ax: "Axes | None" = None, *, labels: Names = None, units: Names = None, time_unit: str | None = None
) -> "Axes":
    """Plot every input of one run. u₂,₁ is the second player's first input. The arguments are those of `states`."""
    _check(path)
    symbols = [f"$u_{{{i + 1},{k + 1}}}$" for i, u in enumerate(path.u) for k in range(u.shape[1])]
    names = _names("input", symbols, labels, units)
    ax = new_axes(ax)
    _draw(ax, path, np.hstack(path.u), names, held=path.dt is not None)
    return _finish(ax, path, _axis_label("input", units), time_unit)


def estimates(
    path: Path,
    observers: Observers | SteadyObservers | None = None,
    ax: "Axes | None" = None,
    *,
    state: int = 0,
    players: Sequence[int] | None = None,
    deviations: float = 2.0,
    label: str | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
) -> "Axes":
    """Plot one state and each player's estimate of it. States and players are counted from zero.

    With `observers`, a band of ± `deviations` standard deviations of the error, from M_ii, surrounds each estimate.
    The band is interpolated between the observers' times, so design them on the path's. `label` and `unit` are the
    state's.
    """
    _check(path)
    if path.estimates is None:
        raise ValueError("This path has no estimates. Pass observers=... to jnzs.simulate.")
    n, count = path.x.shape[1], len(path.estimates)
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
    t = np.asarray(path.t)
    ax.plot(t, np.asarray(path.x)[:, state], color="black", label=label or f"$x_{{{state + 1}}}$")
    for i in players:
        estimate = np.asarray(path.estimates[i])[:, state]
        name = f"player {i + 1}'s estimate"
        if observers is not None:
            width = deviations * _deviation(observers, (i + 1) * n + state, t)
            ax.fill_between(t, estimate - width, estimate + width, color=f"C{i}", alpha=0.2, linewidth=0)
            name += f" ± {deviations:g}σ"
        ax.plot(t, estimate, color=f"C{i}", linewidth=1, label=name)
    return _finish(ax, path, _axis_label(label or f"state {state + 1}", unit), time_unit)


def new_axes(ax: "Axes | None") -> "Axes":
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


def _names(what: str, symbols: list[str], labels: Names, units: Names) -> list[str]:
    """The legend's entries. Units that differ go there, and one that all share goes on the axis."""
    labels = symbols if labels is None else [labels] if isinstance(labels, str) else labels
    for argument, given in {"labels": labels, "units": units}.items():
        if given is not None and not isinstance(given, str) and len(given) != len(symbols):
            raise ValueError(
                f"{argument} needs one entry per {what}, which makes {len(symbols)}, but it has {len(given)}."
            )
    if units is None or _shared(units) is not None:
        return list(labels)
    return [_axis_label(label, unit) for label, unit in zip(labels, units, strict=True)]


def _shared(units: Names) -> str | None:
    if units is None or isinstance(units, str):
        return units
    return units[0] if len(set(units)) == 1 else None


def _axis_label(quantity: str, units: Names) -> str:
    unit = _shared(units)
    return f"{quantity} ({unit})" if unit else quantity


def _draw(
    ax: "Axes", path: Path, values: np.ndarray, names: list[str], with_targets: bool = False, held: bool = False
) -> None:
    """A line per column. A target has its line's colour, and its player's pattern."""
    t = np.asarray(path.t)
    lines = ax.plot(t, values, linewidth=1.2, drawstyle="steps-post" if held else "default")
    for line, name in zip(lines, names, strict=True):
        line.set_label(name)
    if not with_targets or path.target is None or path.weighed is None:
        return
    for i, (target, weighed) in enumerate(zip(path.target, path.weighed, strict=True)):
        dashes = _DASHES[i % len(_DASHES)]
        shown = np.where(weighed, target, np.nan)
        columns = np.flatnonzero(np.any(weighed, 0))
        for k in columns:
            ax.plot(t, shown[:, k], color=lines[k].get_color(), linewidth=1, linestyle=dashes)
        if columns.size:
            ax.plot([], [], color="0.3", linewidth=1, linestyle=dashes, label=f"player {i + 1}'s target")


def _finish(ax: "Axes", path: Path, quantity: str, time_unit: str | None) -> "Axes":
    ax.set(xlabel=_axis_label("time", time_unit), ylabel=quantity, xlim=np.asarray(path.t)[[0, -1]])
    ax.grid(True, alpha=0.3)
    entries = len(ax.get_legend_handles_labels()[1])
    if 0 < entries <= _MOST_IN_LEGEND:
        ax.legend(ncols=1 if entries <= _MOST_IN_ONE_COLUMN else 2)
    return ax


def _deviation(observers: Observers | SteadyObservers, entry: int, t: np.ndarray) -> np.ndarray:
    """The standard deviation of one entry of z, at the times t."""
    variance = np.maximum(np.asarray(observers.M)[..., entry, entry], 0)
    return np.sqrt(np.interp(t, observers.t, variance, right=np.nan) if isinstance(observers, Observers) else variance)
