"""A log's n + m equations, and how several logs' equations are merged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jnzs.data.matrices import Facts
from jnzs.data.sampled.quadrature import Steps, even_out, lift, solve_rows
from jnzs.data.sampled.regression import condition, least_squares, lengths, refit, strongest, variances
from jnzs.data.sampled.symptoms import Symptom, has_idle_input


class Compressed(NamedTuple):
    """z Θ' = change, in the log's units. Zero rows stand for the directions that the log does not support.

    Θ is the trapezoid rule's fit for steps of length `facts.step`. `left` and `right` give the covariance of
    `change`, as in `Regression.covariance`.
    """

    z: np.ndarray
    change: np.ndarray
    y: np.ndarray
    left: np.ndarray
    right: np.ndarray
    facts: Facts

    def unscaled(self, scale: np.ndarray) -> "Compressed":
        """Undo the scaling of the channels, and pad to n + m equations."""
        states, pad = scale[: self.change.shape[1]], (0, len(scale) - len(self.z))
        z, change, y = (np.pad(rows, (pad, (0, 0))) for rows in (self.z * scale, self.change * states, self.y))
        facts = self.facts._replace(condition=np.inf if pad[1] else condition(self.z))
        return Compressed(
            z, change, y, np.pad(self.left, ((0, 0), pad, pad)), self.right * np.outer(states, states), facts
        )


def corrected(log: Compressed) -> tuple[np.ndarray, Facts]:
    """z [A, B]', free of the trapezoid rule's error, and the facts with any warning of slow sampling."""
    n, facts, scale = log.change.shape[1], log.facts, _channel_sizes(log.z)
    z, exciting = log.z / scale, log.z.any(1).all()
    plant = lift(solve_rows(z, log.change / scale[:n]), facts.step)
    if plant is None:
        if not exciting:
            return log.change, facts
        raise ValueError(
            "No continuous-time plant fits the log: a mode changes sign, or dies out, from one sample to the next. "
            "Sample faster, or pass discrete=True for a discrete-time plant."
        )
    if exciting and np.abs(np.linalg.eigvals(plant[:, :n])).max() * facts.step > 2.8:
        facts = facts._replace(symptoms=int(facts.symptoms) | Symptom.COARSE)
    return z @ plant.T * scale[:n], facts


def merge(logs: Sequence[Compressed]) -> Compressed:
    """Least squares on the logs' equations, each weighted by its noise and converted to a common step."""
    if len(logs) == 1:
        return logs[0]
    z, change, y = (np.vstack(rows) for rows in zip(*(log[:3] for log in logs), strict=True))
    n, scale, facts = change.shape[1], _channel_sizes(z), [log.facts for log in logs]
    rights = [log.right / np.outer(scale[:n], scale[:n]) for log in logs]
    steps = Steps(
        z / scale, change / scale[:n], y, np.repeat([f.step for f in facts], len(scale)), np.any(z, axis=1), scale
    )

    spread = np.concatenate([np.einsum("taa,tii->a", log.left, r) for log, r in zip(logs, rights, strict=True)])
    spread = np.sqrt(np.maximum(spread, 0)) + 1e-13 * np.linalg.norm(steps.change, axis=1) + 1e-100
    weights = steps.usable * spread[steps.usable].min(initial=1) / spread

    def lefts(basis: np.ndarray) -> np.ndarray:
        shares = np.split(basis * weights[:, None], len(logs))
        return np.concatenate([share.T @ log.left @ share for share, log in zip(shares, logs, strict=True)])

    fit, right, reference = least_squares(steps.causes(n), steps.change, weights), np.concatenate(rights), 0.0
    # Logs that all miss the same direction reach into it by their noise, and more so the more there are.
    doubtful = fit.rank == len(scale) and not any(log.z.any(1).all() for log in logs)
    fake = doubtful and has_idle_input(fit, variances(fit.z, lefts(fit.basis), right) * fit.used / 4)
    fit = refit(fit, steps.z, steps.change, strongest(fit.z, 0)[:, :-1] if fake else None)
    if fit.rank:
        evened, reference = even_out(steps, n, steps.usable, fit.z, fit.compress)
        fit = refit(fit, steps.z, evened)

    starts = np.cumsum([0, *(f.samples for f in facts)])
    merged = Facts(
        starts[-1],
        sum(f.skipped for f in facts),
        (sum(f.samples * f.misfit**2 for f in facts) / starts[-1]) ** 0.5,
        reference,
        int(np.bitwise_or.reduce([int(f.symptoms) for f in facts])),
        next(
            (start + f.glitch for start, f in zip(starts, facts, strict=False) if int(f.symptoms) & Symptom.GLITCH), 0
        ),
    )
    return Compressed(fit.z, fit.change, fit.compress(y), lefts(fit.basis), right, merged).unscaled(scale)


def _channel_sizes(z: np.ndarray) -> np.ndarray:
    return np.where(lengths(z) > 0, lengths(z), 1)
