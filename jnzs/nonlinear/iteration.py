"""Iterative LQ games: solve the local game along a path, and run the true plant under u = ū − K(x − x̄) − αk.

No cost falls at every step, so progress is judged by the decrement Σ k'Gk, and α follows it. Near the answer, Anderson
mixing of the last paths makes up for the curvature that the local game leaves out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.nonlinear.local_game import LocalGame, LocalSolution, decrements, expand, local_game, relative_step
from jnzs.nonlinear.paths import Laws, NonlinearGame, Path, roll_out
from jnzs.nonlinear.ridge import Regularised, solve_with_least_ridge
from jnzs.numerics.anderson import Mixing, Sample, mix, start_mixing
from jnzs.numerics.masking import choose
from jnzs.numerics.matrices import Count, Flag, Scalar
from jnzs.problem.status import Status

_FIRST_ALPHA = 0.5
_GROWTH = 1.3  # Of α, while the decrement falls. Otherwise α is halved,
_LEAST_ALPHA = 0.1  # but not below this, unless a step is rejected.
_WORST_RISE = 4.0  # A step that multiplies the decrement by more is rejected,
_SHORT_ALPHA = 1 / 64  # unless it is so short that the rise lies in the game and not in the step.
_STUCK_ALPHA = 1e-6
_WINDOW = 5  # Of the mixing.
_PATIENCE = 60  # After so many steps the ridge is no longer lowered, since the path could cycle between its rungs.
_STALL = 12  # After so many steps that fail to halve the least decrement, it is held at a minimum that is no zero.
_ESCAPE = 25  # Then so many steps are taken without its guidance.
_AIM = 1 / 30  # Relative to the tolerance. The certificate measures the step by other curvatures, and needs some room.
_POLISHING_STEPS = 8  # The most that are spent within the tolerance, where rounding may keep the aim out of reach.


class Iterate(NamedTuple):
    """A path, its local game, and that game's solution."""

    path: Path
    expansion: LocalGame
    local: Regularised
    decrement: Scalar
    residual: Scalar  # Infinite until a path has been accepted.


class Progress(NamedTuple):
    least: Scalar  # The decrement to beat.
    stalled: Count  # The steps since it was set.
    lowering: Flag  # Whether the last step lowered the ridge, but not yet to zero.
    polishing: Count  # The steps within the tolerance.


class State(NamedTuple):
    accepted: Iterate
    trial: Laws
    alpha: Scalar
    mixing: Mixing
    progress: Progress
    steps: Count


def iterate(game: NonlinearGame, start: Laws, tol: float, max_steps: Count, mix_below: Scalar) -> State:
    """Iterate from the laws `start`, with mixing wherever the residual is below `mix_below`."""
    return jax.lax.while_loop(
        lambda state: ~terminate(state, tol, max_steps),
        lambda state: step(game, state, tol, mix_below),
        init(game, start),
    )


def init(game: NonlinearGame, start: Laws) -> State:
    nothing = no_iterate(game)
    none = jnp.int32(0)
    return State(
        accepted=nothing,
        trial=start,
        alpha=jnp.full((), _FIRST_ALPHA / _GROWTH, game.x0.dtype),
        mixing=start_mixing(_WINDOW, _sample(nothing)),
        progress=Progress(least=nothing.decrement, stalled=none, lowering=jnp.bool_(False), polishing=none),
        steps=none,
    )


def step(game: NonlinearGame, state: State, tol: float, mix_below: Scalar) -> State:
    old = state.accepted
    patient = state.steps < _PATIENCE
    lowest = jnp.maximum(old.local.rung - patient, 0)
    new = _evaluate(game, state.trial, lowest, old.local)

    # Under a ridge the path is leaving a maximum of some cost, so the decrement has to rise, and is no guide.
    guided = ~patient | (jnp.maximum(old.local.rung, new.local.rung) == 0)
    guided &= state.progress.stalled < _STALL
    rose = guided & (new.decrement > _WORST_RISE * old.decrement)
    accept = (new.residual < jnp.inf) & (~rose | (state.alpha < _SHORT_ALPHA))
    alpha = jnp.where(guided, _next_alpha(state.alpha, fell=new.decrement < old.decrement), _FIRST_ALPHA)
    alpha = jnp.where(accept, alpha, state.alpha / 2)
    accepted = choose(accept, new, old)

    remember = accept & guided & (state.steps > 0) & (new.local.rung == old.local.rung) & (new.residual < mix_below)
    mixing, (centre, k) = mix(state.mixing, _sample(accepted), state.steps, remember)
    x, u = jnp.split(centre, [len(game.x0)], 1)
    return State(
        accepted=accepted,
        trial=Laws(x=x, u=u - alpha * k, K=accepted.local.solution.K),
        alpha=alpha,
        mixing=mixing,
        progress=_record(state.progress, old, accepted, tol),
        steps=state.steps + 1,
    )


def terminate(state: State, tol: float, max_steps: Count) -> Flag:
    residual = state.accepted.residual
    converged = (residual <= _AIM * tol) | ((residual <= tol) & (state.progress.polishing > _POLISHING_STEPS))
    failed = ((state.steps > 0) & (residual == jnp.inf)) | (state.alpha < _STUCK_ALPHA)
    return (converged & ~state.progress.lowering) | failed | (state.steps >= max_steps)


def no_iterate(game: NonlinearGame) -> Iterate:
    """Zeros in the shape of an iterate."""
    T, n, m, players = game.steps, len(game.x0), sum(game.inputs), len(game.inputs)
    size = n + 1 + m

    def zeros(*shape: int) -> Float[Array, "..."]:
        return jnp.zeros(shape, game.x0.dtype)

    code = jnp.int32(Status.NOT_FINITE)
    solution = LocalSolution(
        K=zeros(T, m, n), k=zeros(T, m), G=zeros(T, m, m), costates=zeros(T, players, n), code=code
    )
    return Iterate(
        path=Path(x=zeros(T + 1, n), u=zeros(T, m), cost=zeros(players)),
        expansion=local_game(
            game.inputs, zeros(T, n + 1, size), zeros(T, players, size, size), zeros(players, n + 1, n + 1)
        ),
        local=Regularised(solution=solution, rung=jnp.int32(0), ridge=zeros(players)),
        decrement=zeros() + jnp.inf,
        residual=zeros() + jnp.inf,
    )


def _evaluate(game: NonlinearGame, laws: Laws, lowest: Count, like: Regularised) -> Iterate:
    path = roll_out(game, laws)
    expansion = expand(game, path)
    local = solve_with_least_ridge(expansion, lowest, like)
    residual = relative_step(game.inputs, path, local.solution)
    usable = (local.solution.code == Status.SUCCESS) & jnp.isfinite(residual) & jnp.isfinite(path.x).all()
    decrement = jnp.sum(decrements(game.inputs, local.solution))
    return Iterate(
        path=path, expansion=expansion, local=local, decrement=decrement, residual=jnp.where(usable, residual, jnp.inf)
    )


def _record(progress: Progress, old: Iterate, new: Iterate, tol: float) -> Progress:
    rung, earlier_rung = new.local.rung, old.local.rung
    afresh = (new.decrement < progress.least / 2) | (rung != earlier_rung) | (progress.stalled >= _STALL + _ESCAPE)
    return Progress(
        least=jnp.where(afresh, new.decrement, progress.least),
        stalled=jnp.where(afresh, 0, progress.stalled + 1),
        lowering=(rung > 0) & (rung < earlier_rung),
        polishing=progress.polishing + (new.residual <= tol),
    )


def _next_alpha(alpha: Scalar, fell: Flag) -> Scalar:
    return jnp.where(fell, jnp.minimum(_GROWTH * alpha, 1), jnp.maximum(alpha / 2, _LEAST_ALPHA))


def _sample(iterate: Iterate) -> Sample:
    return Sample(output=jnp.concatenate([iterate.path.x[:-1], iterate.path.u], 1), error=iterate.local.solution.k)
