"""From a log and a plan to n + m equations. Nothing here looks at a number to decide a shape, so JAX can trace it."""

import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jnzs.data.sampled.backend import Number, Table, Values, keep, namespace, ratio, repeat
from jnzs.data.sampled.equations import Equations, in_units
from jnzs.data.sampled.feedback import external_input
from jnzs.data.sampled.plan import PLAIN, Plan
from jnzs.data.sampled.regression import (
    Regression,
    has_idle_input,
    instrumental_fit,
    plain_fit,
    regress,
    strongest,
    variances,
)
from jnzs.data.sampled.steps import Steps
from jnzs.data.sampled.trapezoid import even_out
from jnzs.data.sampled.windows import windows_with_a_past

# The first fit is biased under feedback, and that bias leaks into the first estimate of the feedback.
_FEEDBACK_ROUNDS = 2


class Estimate(NamedTuple):
    steps: Steps  # With each Δx converted to the length `step`.
    fit: Regression
    step: Number
    external: Float[Values, "rows m"]  # The input less any noise that was fed back.


class _Round(NamedTuple):
    fit: tuple[Values, ...]  # The arrays of a `Regression`: all its fields but the windows.
    external: Float[Values, "rows m"]


def estimate(steps: Steps, plan: Plan) -> Estimate:
    """The fit of Δx = Θ z, in the directions that the log supports."""
    fit, external = (plain_fit(steps), steps.u) if plan.window == PLAIN else fit_with_instruments(steps, plan.window)
    return with_even_steps(steps, fit, _supported_basis(fit, steps, plan.rank), plan.nodes)._replace(external=external)


def with_even_steps(steps: Steps, fit: Regression, basis: Float[Values, "windows equations"], nodes: int) -> Estimate:
    """The fit with these instruments, once every Δx is converted to one length of step."""

    def compress(rows: Table) -> Table:
        return basis.T @ fit.windows.sum(rows)

    z = fit.z if basis is fit.basis else compress(steps.z)
    change, step = even_out(steps.change, steps.ramps, steps.h, steps.weights > 0, z, compress, nodes)
    if basis is not fit.basis or change is not steps.change:
        fit = regress(fit.windows, basis, steps.z, change)
    return Estimate(steps=steps._replace(change=change), fit=fit, step=step, external=steps.u)


def fit_with_instruments(steps: Steps, length: int) -> tuple[Regression, Float[Values, "rows m"]]:
    """Fit as in open loop, and again without the noise that the residuals show to have been fed back."""
    windows = windows_with_a_past(steps, length)
    first = instrumental_fit(steps, windows, steps.u, len(steps.scale))

    def improve(state: _Round) -> _Round:
        external = external_input(steps, Regression(windows, *state.fit).plant)
        if external is state.external:
            return state
        # Taking the feedback out adds no excitation, so any rank that it adds is noise.
        return _Round(fit=instrumental_fit(steps, windows, external, first.rank)[1:], external=external)

    end = repeat(improve, _Round(fit=first[1:], external=steps.u), _FEEDBACK_ROUNDS, operator.is_)
    return Regression(windows, *end.fit), end.external


def _supported_basis(fit: Regression, steps: Steps, most: int | None) -> Float[Values, "windows equations"]:
    """The fit's instruments, less the weakest if an input only seems to be excited, and at `most` so many."""
    xp = namespace(fit.z)
    size = len(steps.scale)
    if len(fit.z) == 0:
        return fit.basis
    causal = regress(fit.windows, fit.basis, steps.causes, steps.change)
    faked = (fit.rank == size) & has_idle_input(causal.z, causal.change, variances(causal.z, causal.covariance()))
    rank = xp.minimum(fit.rank - faked.astype(int), size if most is None else most)
    if xp is np and rank == fit.rank:
        return fit.basis
    return fit.basis @ keep(strongest(causal.z)[0], np.arange(len(fit.z)) < rank)


def delay_slopes(steps: Steps, u: Float[Values, "rows m"]) -> Float[Values, "steps m"]:
    """How each step's ∫u changes with one more sample of delay, by a central difference."""
    xp = namespace(steps.z)
    delayed = steps.delayed(u)
    usable = (steps.weights > 0)[:, None]
    moves = xp.diff(delayed, axis=0) * (usable & xp.roll(usable, -1, 0))
    return -(moves + xp.roll(moves, 1, 0)) * (steps.duration[:, None] / 2)


def as_equations(found: Estimate, plan: Plan) -> Equations:
    """The estimate's equations in the log's units, with the mean equation that fixes the operating point."""
    steps = found.steps
    fit = found.fit
    xp = namespace(fit.z)
    n, size = fit.plant.shape
    shares = ratio(steps.weights, steps.weights.max()) ** 2 * (steps.trends > 0)
    shares = ratio(shares, shares @ steps.duration)
    centre = (shares * steps.duration) @ steps.centre[steps.group] if len(steps.centre) > 1 else steps.centre[0]
    delay_errors = xp.zeros((size - n, len(fit.z), n), fit.z.dtype)
    if plan.delay_errors is not None:
        slopes = fit.compress(delay_slopes(steps, steps.u))
        delay_errors = xp.einsum("js,aj,ij->sai", plan.delay_errors, slopes, fit.plant[:, n:])
    scaled = Equations(
        z=fit.z,
        change=fit.change,
        y=fit.compress(steps.y),
        covariance=fit.covariance(),
        delay_errors=delay_errors,
        step=found.step,
        mean=shares @ steps.z + centre / steps.scale,
        mean_change=shares @ steps.change,
    )
    return in_units(scaled, steps.scale)
