"""A diagnosis as lines of text."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]  # Numbers, lists and text, as JSON holds them.

_MOST_LISTED = 12


def summary_lines(found: Record, names: Sequence[str] | None, point_given: bool, restart: float) -> list[str]:
    """`found` is from `Diagnosis.as_dict`, and `restart` is the time between the restarts of its simulation."""
    skipped = f" ({found['skipped']} steps skipped)" if found["skipped"] else ""
    samples = f"{found['samples']} samples{skipped}"
    rank = f"rank {found['rank']} of {found['needed']}, condition {found['condition']:.1e}"
    if found["span"] is None:
        return [f"{samples}: {rank}, misfit {found['misfit']:.1e}"]
    lines = [f"{samples}, {found['sample_time']:.4g} apart, spanning {found['span']:.4g}: {rank}"]
    lines += _fitted_lines(found, point_given)
    if found["poles"]:
        poles = pole_texts(complex(*pole) for pole in found["poles"])
        lines.append(f"Poles of the fitted plant: {_listed(poles)}")
    if found["fit"]:
        names = names or [f"x{k + 1}" for k in range(len(found["fit"]))]
        rows = "held-out rows" if found["held_out"] else "the fitted rows"
        restarts = f", restarted every {restart:.3g}" if math.isfinite(restart) else ""
        fits = [f"{name} {fit:.1%}" for name, fit in zip(names, found["fit"], strict=True)]
        lines.append(f"Simulation fit on {rows}{restarts}: {_listed(fits)}")
    return lines


def pole_texts(poles: Iterable[complex]) -> list[str]:
    """One entry per real pole or conjugate pair, in ASCII for any terminal. Adding zero turns −0 into 0."""
    return [f"{z.real + 0:.4g}" + (f" +/- {z.imag:.4g}i" if z.imag else "") for z in poles if not z.imag < 0]


def _fitted_lines(found: Record, point_given: bool) -> list[str]:
    lines = [] if found["hold"] == "held" else [f"Inputs between samples: {found['hold']}"]
    if point := found["operating_point"]:
        source = "given" if point_given else "fitted"
        lines.append(f"Operating point, {source}: x = {_numbers(point['x'])}, u = {_numbers(point['u'])}")
    if found["sensor_drift"]:
        lines.append(f"Sensor drift, taken out: {_numbers(found['sensor_drift'])} per unit of time")
    if min(delay := found["delay"]) < 0:
        lines.append("Inputs moved up by a row: each was logged at the end of the step in which it acted")
    elif any(delay):
        times = f"{delay[0]:.4g}" if len(set(delay)) == 1 else _numbers(delay)
        lines.append(f"Input delay, taken out: {times}. The gains are those of the plant without it.")
    if found["spikes"]:
        lines.append(f"Spikes, set aside: {found['spikes']} of the samples")
    return lines


def _listed(entries: list[str]) -> str:
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _numbers(values: list[float]) -> str:
    return f"[{_listed([f'{value:.4g}' for value in values])}]"
