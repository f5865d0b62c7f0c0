"""Solve a batch of games on one device, and reduce each to a few numbers."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.cooperative.solve import solve_pooled
from jnzs.data.plant import System, as_model
from jnzs.laned.batching import in_blocks
from jnzs.laned.equations import closed_loop
from jnzs.laned.layout import Layout, plan
from jnzs.laned.lyapunov import full_depth
from jnzs.laned.stacked import Game, join
from jnzs.nash.solve import solve_batch
from jnzs.nash.solvers import Auto
from jnzs.problem.costs import Costs

_TAYLOR_TERMS = 10


def measure(system: System, costs: Costs, solver: Auto, solutions: bool) -> dict[str, Array]:
    """The columns of an ensemble's results. The margin and the price are NaN where they are undefined."""
    here = jax.local_devices()[:1]  # One device keeps the solver from sharing out the batch again.
    nash = solve_batch(system, costs, solver, devices=here)
    model, K, P = as_model(system)[0], join(nash.K, -2), jnp.stack(nash.P, 1)
    team, games = solve_pooled(model, costs, jnp.ones(costs.players, K.dtype), Auto(solver.tol), here)
    total, least = (sum(jnp.trace(p, axis1=-2, axis2=-1) for p in solution.P) for solution in (nash, team))
    la, lanes = plan(games.states, len(K))
    margin = in_blocks(functools.partial(_margins, la), lanes)((games, K))
    columns = {
        "status": nash.result.code.astype(jnp.int8),
        "steps": nash.steps.astype(jnp.int32),
        "residual": nash.residual,
        "margin": jnp.where(nash.success, margin, jnp.nan),
        "price_of_anarchy": jnp.where(nash.success & team.success & (least > 0), total / least, jnp.nan),
    }
    return columns | ({"K": K, "P": P} if solutions else {})


def _margins(la: Layout, batch: tuple[Game, Array]) -> Array:
    game = batch[0].packed(la)
    return la.unpack_numbers(stability_margin(la, closed_loop(game, la.pack(batch[1])), game.discrete))


def stability_margin(la: Layout, A: Array, discrete: bool) -> Array:
    """−max Re λ(A), or 1 − max |λ(A)| in discrete time, from the rate at which exp(At) or Aᵏ decays.

    Repeated squaring needs products only, so it runs in any layout and on any device, unlike an eigenvalue solver.
    """
    if discrete:
        return -jnp.expm1(_log_radius(la, A))
    eye, step = la.eye(A), 0.125 / jnp.maximum(la.norm(A), jnp.finfo(A.dtype).tiny ** 0.5)

    def horner(k: Array, series: Array) -> Array:
        return eye + la.mm(A, series) * (step / (_TAYLOR_TERMS - k).astype(A.dtype))

    return -_log_radius(la, jax.lax.fori_loop(jnp.int32(0), _TAYLOR_TERMS, horner, eye + 0 * A)) / step


def _log_radius(la: Layout, M: Array) -> Array:
    """log max |λ(M)| = lim log ‖Mᵏ‖ / k."""

    def square(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, total, share = carry
        size = la.norm(power)
        power = power * (1 / jnp.where(size > 0, size, 1))
        return la.mm(power, power), total + share * jnp.log(size), share / 2

    return jax.lax.fori_loop(0, full_depth(M.dtype), square, (M, la.full(M, 0), jnp.ones((), M.dtype)))[1]
