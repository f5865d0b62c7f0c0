"""The solver objects that `solve` accepts."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array

from jnzs.laned.stacked import Game
from jnzs.nash.auto.queue import solve_block
from jnzs.nash.certificate import default_tolerance
from jnzs.nash.outcome import Outcome
from jnzs.problem.arrays import require_count


class Block(NamedTuple):
    """A batch of games for a solver, with the status of their data and the user's start."""

    games: Game
    code: Array
    K0: Array | None
    data: tuple[Array, Array, Array] | None  # delta_x less the discount, x and u, for a solver that asks for them.


class Solver(eqx.Module):
    """What all solvers share. Every field is static, so a solver may be an argument of a function under `jit`."""

    tol: eqx.AbstractVar[float | None]
    _needs_data: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, float) and 0 < self.tol < 1):
            raise ValueError(f"tol must be a float between 0 and 1, or None, but it is {self.tol!r}.")

    def _tolerance(self, dtype: jax.typing.DTypeLike) -> float:
        return default_tolerance(dtype) if self.tol is None else self.tol

    @abc.abstractmethod
    def _run(self, block: Block) -> tuple[Outcome, Array | None]:
        """The outcomes, and the history of the residuals if it is kept."""


class Auto(Solver):
    """The default solver: an accelerated Lyapunov iteration, then damping and restarts for games that need them.

    Args:
        tol: the largest relative residual that counts as success. The default is 1e-8 in float64 and 1e-4 in
            float32; the iteration itself goes on to about 1e-11 and 2e-6 where rounding allows.
        restarts: how many other starts to try before giving up. The default is 64 up to 32 states, 16 up to 128,
            and 4 beyond. With `K0`, zero restarts keep the solver from jumping to a distant equilibrium.
    """

    tol: float | None = eqx.field(static=True, default=None)
    restarts: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.restarts is not None:
            require_count("restarts", self.restarts, 0)

    def _run(self, block: Block) -> tuple[Outcome, None]:
        games, restarts = block.games, self.restarts
        if restarts is None:
            restarts = 0 if games.players == 1 else 64 if games.states <= 32 else 16 if games.states <= 128 else 4
        return solve_block(games, block.code, block.K0, self._tolerance(games.A.dtype), restarts), None
