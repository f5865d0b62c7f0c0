"""Take out of the inputs the sensor noise that a controller fed back, so that they can serve as instruments."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jnzs.data.sampled.backend import (
    Table,
    Values,
    frozen,
    lengths,
    namespace,
    ratio,
    running_maximum,
    solve_rows,
    whitener,
)
from jnzs.data.sampled.steps import Steps
from jnzs.data.sampled.windows import single_steps

_FED_BACK = 4.5  # The standard deviations by which an input's moves must follow the noise.
_CHANGES_PER_STATE = 4  # With fewer changes of input than this, the feedback cannot be estimated.
_ENOUGH_STEPS = 2**15  # They give the gain to a fraction of a percent.
_RIDGE = 1 / 30  # Noise below this share of a signal's size says nothing of the gain on it.


def external_input(steps: Steps, plant: Float[Values, "n n+m"]) -> Float[Values, "rows m"]:
    """u − F x, where a controller passed the logged states' noise to u through F; and u itself if none did."""
    gain = _feedback_gain(steps.first(_ENOUGH_STEPS), plant)
    return steps.u if gain is None else steps.u - (steps.x @ gain.T)[_latest_changes(steps.u)]


def _latest_changes(u: Float[Values, "rows m"]) -> Int[Values, " rows"]:
    """For each row, the one at which the input took its value."""
    xp = namespace(u)
    return running_maximum(xp.pad(xp.any(u[1:] != u[:-1], 1), (1, 0)) * np.arange(len(u), dtype=np.int32))


def _feedback_gain(steps: Steps, plant: Float[Values, "n n+m"]) -> Float[Values, "m n"] | None:
    """F. Without feedback it is zero, for which NumPy gives None.

    The residual of the step that ends at a sample holds that sample's noise and none of the excitation, so it is
    an instrument for the regression of u on x. Only the samples at which u changes count.
    """
    xp = namespace(steps.z)
    n = steps.x.shape[1]
    latest = _latest_changes(steps.u)
    changed = latest[1:] != latest[:-1]
    at_changes = single_steps(steps._replace(weights=steps.weights * changed))
    noise = at_changes.sum(steps.change - steps.z @ plant.T)
    noise = ratio(noise, lengths(noise))
    x_moves, u_moves = (signal[1:] - signal[latest[:-1]] for signal in (steps.x, steps.u))

    def follows_noise(moves: Table) -> Bool[Values, ""]:
        spread = xp.sqrt(frozen(noise**2).T @ frozen(moves**2))
        return xp.abs(ratio(noise.T @ moves, spread)).max() > _FED_BACK

    fed_back = follows_noise(u_moves) & (changed.sum() >= _CHANGES_PER_STATE * n)
    if xp is np and not fed_back:
        return None

    # Plain regression is far sharper, and right unless the excitation is correlated over time.
    x, u = (at_changes.sum(signal[1:] * steps.duration[:, None]) for signal in (steps.x, steps.u))
    basis = x @ whitener(x)
    gain = solve_rows(basis.T @ x, basis.T @ u)
    rest = u_moves - x_moves @ gain.T
    typical = xp.sqrt(xp.var(steps.x, 0) + xp.finfo(x.dtype).tiny)
    system = xp.concatenate([noise.T @ x_moves, xp.diag(_RIDGE * typical)])
    gain = gain + follows_noise(rest) * solve_rows(system, xp.pad(noise.T @ rest, ((0, n), (0, 0))))
    return fed_back * gain
