"""The linear-quadratic game that approximates a nonlinear one along a path (x̄, ū).

The dynamics are expanded to first order and the costs to second, with every cross term. The state is (x − x̄, 1) and
the input u − ū, so the equilibrium's gains are [K, k]: the laws u = ū − K(x − x̄) − k. The path is stationary if k = 0.

Fridovich-Keil, Ratner, Peters, Dragan and Tomlin, "Efficient iterative linear-quadratic approximations for nonlinear
multi-player general-sum differential games", ICRA (2020).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jnzs.finite_horizon.recursion import first_met, sweep_back
from jnzs.game.instant import curvature
from jnzs.game.stacked import Game
from jnzs.nonlinear.paths import NonlinearGame, Path
from jnzs.numerics.in_turn import in_turn
from jnzs.numerics.inverse import LARGEST_WITHOUT_LIBRARY
from jnzs.numerics.matrices import Scalar, diagonal
from jnzs.numerics.precision import default_tolerance, epsilon
from jnzs.problem.status import Code

PerPlayer: TypeAlias = Float[Array, " players"]
Point: TypeAlias = Float[Array, " size"]  # (x, 1, u) or (x, 1).

_ROUNDINGS = 100  # The default tolerance allows k so many roundings of the feedback Kx.


class LocalGame(NamedTuple):
    stages: Game  # Time first.
    terminal: Float[Array, "players n+1 n+1"]


class LocalSolution(NamedTuple):
    K: Float[Array, "steps m n"]
    k: Float[Array, "steps m"]
    G: Float[Array, "steps m m"]  # Block diagonal: each cost's curvature in its own input.
    costates: Float[Array, "steps players n"]  # Half the gradient of each player's cost to go, after each step.
    code: Code


def expand(game: NonlinearGame, path: Path) -> LocalGame:
    n = len(game.x0)

    def plant(k: Int[Array, ""], z: Point) -> Float[Array, "n+1 n+1+m"]:
        return jax.jacfwd(lambda z: jnp.append(at_point(game.step, k, z, n), z[n]))(z)

    def form(now: tuple[Int[Array, ""], Point]) -> Float[Array, "players size size"]:
        return _quadratic_form(lambda z: at_point(game.running, now[0], z, n), now[1], n)

    # Hessians are taken a step at a time: they then stay in the cache, and take half as long as all at once.
    return local_game(
        game.inputs,
        plants=jax.vmap(plant)(game.times, points(path)),
        forms=jax.lax.map(form, (game.times, points(path))),
        terminal=_quadratic_form(lambda z: game.terminal(z[:n]), jnp.append(path.x[-1], 1), n),
    )


def local_game(
    inputs: tuple[int, ...],
    plants: Float[Array, "steps n+1 n+1+m"],
    forms: Float[Array, "steps players n+1+m n+1+m"],
    terminal: Float[Array, "players n+1 n+1"],
) -> LocalGame:
    A, B = jnp.split(plants, [plants.shape[1]], 2)
    stages = Game(A=A, B=B, form=forms, inputs=inputs, discrete=True, inputs_coupled=True)
    return LocalGame(stages=stages, terminal=terminal)


def points(path: Path) -> Float[Array, "steps n+1+m"]:
    """(x, 1, u) at each step."""
    return jnp.concatenate([path.x[:-1], jnp.ones_like(path.u[:, :1]), path.u], 1)


def at_point(
    function: Callable[..., Float[Array, " out"]], k: Int[Array, ""], z: Point, n: int
) -> Float[Array, " out"]:
    return function(k, z[:n], z[n + 1 :])


def solve_local(local: LocalGame) -> LocalSolution:
    """The feedback equilibrium of the local game, by the backward recursion."""
    sweep = sweep_back(local.stages, local.terminal)
    later = jnp.concatenate([sweep.P[1:], local.terminal[None]])
    return LocalSolution(
        K=sweep.K[..., :-1],
        k=sweep.K[..., -1],
        G=jax.vmap(curvature)(local.stages, later),
        costates=later[..., :-1, -1],
        code=first_met(sweep.code),
    )


def solve_quickly(local: LocalGame) -> LocalSolution:
    """`solve_local`, as one kernel if the game is small. Not differentiable."""
    small = max(local.stages.B.shape[1:]) <= LARGEST_WITHOUT_LIBRARY
    return in_turn(solve_local, one_kernel=small)(local)


def decrements(inputs: tuple[int, ...], solution: LocalSolution) -> PerPlayer:
    """Σ k_i'G_ii k_i: to second order, what each player would save by its own part of the step."""
    return _per_player(inputs, solution.k * jnp.sum(solution.G * solution.k[:, None], 2))


def relative_step(inputs: tuple[int, ...], path: Path, solution: LocalSolution) -> Scalar:
    """The largest of the players' steps k_i relative to its inputs, both in the norm of G_ii.

    Inputs may vanish, so the size that rounding gives to k is added to them.
    """
    dtype = path.u.dtype
    rounding = jnp.sum(jnp.abs(solution.K * path.x[:-1, None]), 2) * _ROUNDINGS * epsilon(dtype)
    magnitude = jnp.abs(path.u) + rounding / default_tolerance(dtype)
    step = jnp.abs(decrements(inputs, solution))
    size = (
        step + _per_player(inputs, jnp.abs(diagonal(solution.G)) * magnitude**2) + epsilon(dtype) * jnp.abs(path.cost)
    )
    # An overflow in the denominator must not pass for a small step.
    return jnp.where((size < jnp.inf).all(), jnp.sqrt(jnp.max(step / jnp.where(size == 0, 1, size))), jnp.inf)


def _per_player(inputs: tuple[int, ...], terms: Float[Array, "steps m"]) -> PerPlayer:
    """The sum over time and over each player's own inputs."""
    owns = np.repeat(np.eye(len(inputs), dtype=bool), inputs, 1)
    return jnp.sum(jnp.where(owns, jnp.sum(terms, 0), 0), 1)


def _quadratic_form(costs: Callable[[Point], PerPlayer], z: Point, n: int) -> Float[Array, "players size size"]:
    """The change of the costs to second order, as a form. Its row n, that of the constant 1, is half the gradient."""
    hessian, gradient = jax.jacfwd(lambda z: (jax.jacrev(costs)(z),) * 2, has_aux=True)(z)
    one = np.eye(len(z), dtype=z.dtype)[n]
    return (hessian + gradient[:, :, None] * one + gradient[:, None, :] * one[:, None]) / 2
