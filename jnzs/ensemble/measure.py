"""Reduce each solved game of an ensemble to a few numbers."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

from jnzs.game.equations import closed_loop
from jnzs.game.stacked import Gains, stack_game
from jnzs.numerics.batching import map_batch
from jnzs.numerics.in_turn import in_turn
from jnzs.numerics.lyapunov import full_depth
from jnzs.numerics.matrices import Count, Scalar, Square, identity_like, norm, trace
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution

_STEP_NORM = 1 / 8  # ‖Ah‖ in exp(Ah), at which
_TAYLOR_TERMS = 10  # so many terms of its series are exact to rounding.
_SMALL = 16  # Up to this many states, a CPU is quickest with one game at a time in one kernel.


def measure(model: Model, costs: Costs, nash: Solution, team: Solution) -> dict[str, Shaped[Array, "games ..."]]:
    """The columns of an ensemble's results. The margin and the price are NaN where they are undefined.

    The price of anarchy is Σ tr P_i at the equilibrium, over the trace of the team's value of Σ J_i.
    """

    margin_of = in_turn(functools.partial(stability_margin, discrete=model.dt is not None), model.states <= _SMALL)

    def margin_of_game(model: Model, costs: Costs, K: tuple[Gains, ...]) -> Scalar:
        return margin_of(closed_loop(stack_game(model, costs), jnp.concatenate(K)))

    margin = map_batch(margin_of_game, nash.steps.shape, model, costs, nash.K)
    total, least = (sum(map(trace, solution.P)) for solution in (nash, team))
    return {
        "status": nash.result.code.astype(jnp.int8),
        "steps": nash.steps.astype(jnp.int32),
        "residual": nash.residual,
        "margin": jnp.where(nash.success, margin, jnp.nan),
        "price_of_anarchy": jnp.where(nash.success & team.success & (least > 0), total / least, jnp.nan),
    }


def stability_margin(A: Square, discrete: bool) -> Scalar:
    """−max Re λ(A), or 1 − max |λ(A)| in discrete time, from the rate at which exp(At) or Aᵏ decays.

    Repeated squaring needs products only, so it runs on any device, unlike an eigenvalue solver.
    """
    if discrete:
        return -jnp.expm1(_log_radius(A))
    identity = identity_like(A)
    step = _STEP_NORM / jnp.maximum(norm(A), jnp.finfo(A.dtype).tiny ** 0.5)

    def horner(k: Count, series: Square) -> Square:
        return identity + A @ series * (step / (_TAYLOR_TERMS - k).astype(A.dtype))

    return -_log_radius(jax.lax.fori_loop(jnp.int32(0), _TAYLOR_TERMS, horner, identity)) / step


def _log_radius(M: Square) -> Scalar:
    """log max |λ(M)| = lim log ‖Mᵏ‖ / k, over k = 1, 2, 4, … Each power is scaled to norm one, so none overflows."""

    def square(_: Count, state: tuple[Square, Scalar, Scalar]) -> tuple[Square, Scalar, Scalar]:
        power, estimate, one_over_k = state
        size = norm(power)
        power = power * (1 / jnp.where(size > 0, size, 1))
        return power @ power, estimate + one_over_k * jnp.log(size), one_over_k / 2

    start = M, jnp.zeros((), M.dtype), jnp.ones((), M.dtype)
    return jax.lax.fori_loop(0, full_depth(M.dtype), square, start)[1]
