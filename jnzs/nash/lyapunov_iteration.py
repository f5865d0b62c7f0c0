"""Algorithms 1 and 2 of Lopez and Müller (2026), step for step, with no acceleration and no rescue."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.batching import in_chunks
from jnzs.laned.equations import closed_loop, gain_map, relative_residual, stage_weight, terms
from jnzs.laned.inverse import is_definite
from jnzs.laned.layout import Layout
from jnzs.laned.lyapunov import first_shift, solve_lyapunov
from jnzs.laned.prepare import normalise, validate
from jnzs.laned.stacked import Game, Units
from jnzs.nash.certificate import certify, default_aim
from jnzs.nash.data_iteration import DataSteps, compress
from jnzs.nash.outcome import Outcome
from jnzs.nash.solvers import Block, Solver
from jnzs.nash.start import Team, team_start
from jnzs.problem.arrays import require_count
from jnzs.problem.status import Status, first_failure


class _Method(NamedTuple):
    """What sets the two algorithms apart."""

    K0: Array
    out_of_reach: Array
    closed_loop: Callable[[Array], Array]
    update: Callable[[Array, Array], Array]


class _State(NamedTuple):
    K: Array
    P: Array
    steps: Array
    stable: Array
    live: Array
    residual: Array
    history: Array


class LyapunovIteration(Solver):
    """Algorithm 1: solve Ac'P_i + P_i Ac + W_i = 0 for all players, set K_i = R_ii⁻¹B_i'P_i, and repeat.

    After k steps, K is Kᵏ and P is Pᵏ⁻¹. Without `K0`, the start is the LQR gain for all inputs together, with the
    mean of the Q_i (made definite if it is not) and the R_ii. The iteration need not converge.

    Args:
        max_steps: the most steps to take. If they end short of `tol`, the status is MAX_STEPS.
        tol: the largest relative residual that counts as success; see `Auto`.

    Li and Gajic, "Lyapunov iterations for solving coupled algebraic Riccati equations…", 1995.
    """

    max_steps: int = eqx.field(static=True, default=500)
    tol: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps, 1)

    def _run(self, block: Block) -> tuple[Outcome, Array]:
        return _run(block, self.max_steps, self._tolerance(block.games.A.dtype))


class DataIteration(Solver):
    """Algorithm 2: the steps of `LyapunovIteration`, taken on the data matrices through Γ, Φ and L̄.

    For `Data` in continuous time, without cross terms. The arguments are those of `LyapunovIteration`.

    Lopez and Müller, "On data-based Nash equilibria in LQ nonzero-sum differential games", IFAC, 2026.
    """

    max_steps: int = eqx.field(static=True, default=500)
    tol: float | None = eqx.field(static=True, default=None)
    _needs_data: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps, 1)

    def _run(self, block: Block) -> tuple[Outcome, Array]:
        return _run(block, self.max_steps, self._tolerance(block.games.A.dtype))


def _run(block: Block, max_steps: int, tol: float) -> tuple[Outcome, Array]:
    def chunk(la: Layout, block: Block) -> tuple[Outcome, Array]:
        given = block.games.packed(la)
        game, units = normalise(given)
        team = auxiliary_team(game, units)
        if block.data is None:
            start, gains = team_start(game, team), gain_map(game)
            method = _Method(start.K, start.out_of_reach, lambda K: closed_loop(game, K), lambda _, P: gains(P))
        else:
            steps = DataSteps(game, compress(la, units, *block.data), team)
            method = _Method(steps.K0, steps.out_of_reach, steps.closed_loop, steps.update)
        code = la.pack_numbers(block.code)
        invalid = first_failure((code != 0, code), (True, validate(given, jax.tree.map(la.pack, block.K0))))
        K0 = None if block.K0 is None else la.pack(block.K0) / units.of_gains(la)
        outcome, history = _iterate(game, units, method, K0, invalid, max_steps, tol)
        return jax.tree.map(la.unpack, outcome), la.unpack(history)[..., 0]

    return in_chunks(chunk, block.games.states)(block)


def auxiliary_team(game: Game, units: Units) -> Team:
    """The auxiliary LQR problem, which adds up the costs in the user's units. Its P must be definite."""
    la, cost = game.la, units.cost / jnp.exp(jnp.mean(jnp.log(units.cost), 0))
    definite = is_definite(la, la.sym(jnp.sum(cost * game.Q, 0)))
    return Team(cost, 1 / cost, jnp.where(definite, 0, 1).astype(cost.dtype), jnp.finfo(cost.dtype).eps)


def _iterate(
    game: Game, units: Units, method: _Method, K0: Array | None, invalid: Array, max_steps: int, tol: float
) -> tuple[Outcome, Array]:
    la, gains, aim = game.la, gain_map(game), min(default_aim(game.A.dtype), tol / 2)

    def advance(state: _State) -> _State:
        P, stable = solve_lyapunov(la, method.closed_loop(state.K), stage_weight(game, state.K), game.discrete)
        K, taken = method.update(state.K, P), state.live & stable
        residual = relative_residual(game, terms(game, gains(P), P))
        steps = state.steps + taken
        at_rounding = (residual <= tol / 100) & (residual >= state.residual)
        return _State(
            jnp.where(taken, K, state.K),
            jnp.where(taken, P, state.P),
            steps,
            jnp.where(state.live, stable, state.stable),
            taken & (residual > aim) & ~at_rounding & (steps < max_steps),
            residual,
            jnp.where(taken & (la.index(max_steps, la.row) == state.steps), residual, state.history),
        )

    K, no, infinite = method.K0 if K0 is None else K0, la.full(game.A, False, bool), la.full(game.A, jnp.inf)
    history = infinite + jnp.full(la.index(max_steps, la.row).shape, jnp.nan, K.dtype)
    start = _State(K, jnp.zeros_like(game.Q), no.astype(jnp.int32), ~no, no | (invalid == 0), infinite, history)
    end = jax.lax.while_loop(lambda state: jnp.any(state.live), advance, start)

    shift = first_shift(la, closed_loop(game, end.K))
    verdict = certify(game, units, end.P, shift, tol)
    never_stable, unsolved = ~end.stable & (end.steps == 0), verdict.code != Status.SUCCESS
    code = first_failure(
        (invalid != 0, invalid),
        (never_stable & (K0 is not None), Status.UNSTABLE_START),
        (never_stable & method.out_of_reach, Status.UNSTABILISABLE),
        (~end.stable, Status.DIVERGED),
        (unsolved & (end.steps == max_steps) & (verdict.residual > tol), Status.MAX_STEPS),
        (unsolved, verdict.code),
        # The certificate is for the gains that P implies; the data-based update must have found the same.
        (la.norm(end.K - verdict.K) > 100 * tol * la.norm(verdict.K), Status.INACCURATE),
    )
    outcome = Outcome(end.K, end.P, code, verdict.residual, end.steps, units, shift)
    return outcome.for_user(la, end.steps > 0), end.history
