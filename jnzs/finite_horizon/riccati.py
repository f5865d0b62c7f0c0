"""The coupled Riccati equations of a finite horizon, run backwards from the terminal weights."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.balance import balance
from jnzs.laned.equations import curvature, gain_map, terms
from jnzs.laned.inverse import inverse, is_definite
from jnzs.laned.layout import SINGLE
from jnzs.laned.lyapunov import solve_lyapunov
from jnzs.laned.prepare import authority
from jnzs.laned.stacked import Game
from jnzs.numerics import march
from jnzs.problem.status import Status, first_failure


class Sweep(NamedTuple):
    """Gains and values with time first and running forwards. They are zero at the times that were not reached."""

    K: Array
    P: Array
    code: Array
    residual: Array
    steps: Array
    reached: Array  # How far back from the end of the horizon.


def tolerance(dtype: jax.typing.DTypeLike) -> float:
    """The relative error allowed per step."""
    return 1e-10 if dtype == jnp.float64 else 1e-6


class Riccati(eqx.Module):
    """dP_i/dτ = the stationary game's Riccati residual, where τ is the time to go."""

    game: Game
    units: Array  # Sizes of the states that balance the game.
    floor: Array  # Per player, the value that Q builds up over the plant's fastest time scale, in those units.

    def __init__(self, game: Game, horizon: Array) -> None:
        self.game = game
        game, horizon = jax.lax.stop_gradient((game, horizon))
        self.units = balance(SINGLE, game.A, authority(game), game.Q)[0][:, 0]
        self.floor = self._largest(game.Q) / (1 / horizon + self.pace(jnp.zeros_like(game.Q)))

    def _largest(self, stack: Array) -> Array:
        return jnp.max(jnp.abs(stack) * self.units * self.units[:, None], (1, 2))[:, None]

    def pace(self, P: Array) -> Array:
        """About the fastest rate at which P changes."""
        game, P = jax.lax.stop_gradient((self.game, P))
        drive = jnp.sum(jnp.abs(authority(game)) @ jnp.abs(game.Q), 0)
        loop = jnp.abs(game.A) + jnp.abs(game.B @ gain_map(game)(P))
        return march.fastest_rate(loop) + jnp.sqrt(march.fastest_rate(drive))

    def rate(self, t: Array, P: Array) -> Array:
        return terms(self.game, gain_map(self.game)(P), P).residual

    def error(self, change: Array, P: Array) -> Array:
        return march.relative_change(change, march.diagonal(P) + 1e-4 * (self.floor + self._largest(P)) / self.units**2)

    def distance(self, P: Array) -> Array:
        parts = terms(self.game, gain_map(self.game)(P), P)
        rest, stable = solve_lyapunov(SINGLE, parts.closed_loop, parts.residual)
        return jnp.where(stable.all(), self.error(rest, P), jnp.inf)


def sweep_continuous(game: Game, terminal: Array, ts: Array, valid: Array, stepping: march.Stepping) -> Sweep:
    """Integrate twice, the second time 30 times more accurately. The difference is the residual."""
    nodes, wanted = march.with_checks(ts[-1] - ts[-2::-1])
    tol = tolerance(ts.dtype)

    def sweep(sound: Array, tol: Array) -> tuple[Array, tuple[Array, Array, march.Progress]]:
        # Derivatives pass only where the first sweep got through, so that an escape cannot turn them into NaN.
        own, last, length = differentiable_if(sound, (game, terminal, nodes.length))
        equation = Riccati(own, ts[-1] - ts[0])

        @jax.checkpoint
        def cross(carry: tuple[Array, march.Progress], node: march.Nodes) -> tuple[tuple, tuple[Array, Array]]:
            P, progress = march.advance(equation, carry[0], node, carry[1], tol, stepping)
            alive = progress.state <= march.SETTLED
            return (P, progress), (jnp.where(alive, P, 0), alive)

        start = march.Progress.start(equation.pace(last) + 1 / (ts[-1] - ts[0]))
        start = start._replace(state=jnp.where(valid, start.state, march.BROKE_DOWN))
        (_, progress), (P, alive) = jax.lax.scan(cross, (last, start), nodes._replace(length=length))
        return alive[-1], (P[wanted], alive[wanted], progress)

    _, both = jax.lax.scan(sweep, jnp.bool(False), jnp.array([30 * tol, tol], ts.dtype))
    (rough, P), (rough_alive, alive), progress = both[0], both[1], jax.tree.map(lambda x: x[1], both[2])
    errors = jax.vmap(Riccati(game, ts[-1] - ts[0]).error)(*jax.lax.stop_gradient((P - rough, P)))
    residual = jax.lax.stop_gradient(jnp.max(errors, where=alive & rough_alive, initial=0))
    code = first_failure(
        (progress.state == march.BROKE_DOWN, Status.FINITE_ESCAPE),
        (progress.state == march.OUT_OF_STEPS, Status.MAX_STEPS),
        (~(rough_alive.all() & (residual <= tol**0.5 * 3)), Status.INACCURATE),
    )
    P, alive = jnp.concatenate([P[::-1], terminal[None]]), jnp.append(alive[::-1], True)
    K = jnp.where(alive[:, None, None], jax.vmap(gain_map(game))(P), 0)
    return Sweep(K, P, code, residual, progress.steps, progress.elapsed)


def sweep_discrete(game: Game, terminal: Array, steps: int) -> Sweep:
    """P_i ← W_i + Ac'P_i Ac, where at each step the gains are the one equilibrium of that step's static game."""
    eps = float(jnp.finfo(terminal.dtype).eps)

    def inspect(game: Game, P: Array) -> tuple[Array, Array]:
        K, bend = gain_map(game)(P), curvature(game, P)
        parts, root = terms(game, K, P), jnp.sqrt(march.diagonal(bend))
        growth = SINGLE.norm(inverse(SINGLE, bend / root / root[:, None]))[0, 0]
        # Each player's first-order condition, written out again so that it checks the inverse behind K.
        pulls = [game.R @ K, -game.B.T @ P @ game.A, game.B.T @ P @ game.B @ K]
        pulls = [game.own_rows(x) / root[:, None] for x in pulls + ([] if game.cross is None else [-game.cross])]
        size = sum(jnp.abs(x).max() for x in pulls)
        residual = jnp.abs(sum(pulls)).max() / jnp.where(size > 0, size, 1)
        code = first_failure(
            (~is_definite(SINGLE, SINGLE.sym(jnp.where(game.same_owner, bend, 0)))[0, 0], Status.FINITE_ESCAPE),
            (~(growth < eps**-0.75), Status.SINGULAR_COUPLING),
            (~jnp.isfinite(parts.residual).all(), Status.FINITE_ESCAPE),
            (~(residual <= eps**0.5), Status.INACCURATE),
        )
        return code, residual

    def back(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        P, code = carry
        found, residual = inspect(*jax.lax.stop_gradient((game, P)))
        code = jnp.where(code == 0, found, code)
        P = jnp.where(code == 0, P, 0)
        K = gain_map(game)(P)
        parts = terms(game, K, P)
        # Adding the residual to P would cancel the digits that a large terminal weight leaves.
        P = SINGLE.sym(parts.weight + SINGLE.congruence(P, parts.closed_loop))
        K, P, residual = (jnp.where(code == 0, x, 0) for x in (K, P, residual))
        return (P, code), (K, P, residual, code == 0)

    (_, code), (K, P, residual, alive) = jax.lax.scan(back, (terminal, jnp.int32(0)), length=steps, reverse=True)
    K, P, done = jnp.concatenate([K, jnp.zeros_like(K[:1])]), jnp.concatenate([P, terminal[None]]), alive.sum()
    return Sweep(K, P, code, residual.max(), done.astype(jnp.int32), (done + 1).astype(P.dtype))


def differentiable_if(condition: Array, tree: tuple) -> tuple:
    """The same values, whose derivatives are zero unless `condition` holds."""
    return jax.tree.map(lambda x: jnp.where(condition, x, jax.lax.stop_gradient(x)), tree)
