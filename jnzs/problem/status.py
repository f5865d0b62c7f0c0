"""How a solve ended, and how a failure reaches the user."""

import enum
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jnzs.numerics.batching import core_rank
from jnzs.problem.arrays import is_traced

Tree = TypeVar("Tree")
Code: TypeAlias = Int[Array, "*batch"]  # The number of a `Status`, per game.


class Status(enum.IntEnum):
    """The ways in which a solve can end. The numbers are stored in files and never change."""

    SUCCESS = 0
    NOT_FINITE = 1
    NOT_SYMMETRIC = 2
    NOT_POSITIVE_DEFINITE = 3
    NOT_EXCITING = 4
    UNSTABILISABLE = 5
    UNSTABLE_START = 6
    MAX_STEPS = 7
    DIVERGED = 8
    NOT_FOUND = 9
    MARGINAL = 10
    INACCURATE = 11
    SINGULAR_COUPLING = 12
    NO_SOLUTION = 13
    FINITE_ESCAPE = 14
    SINGULAR_OFFSETS = 15
    NOT_CONVEX = 16

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The answer is certified.",
    Status.NOT_FINITE: "An input holds NaN or infinity. Replace those entries with finite numbers.",
    Status.NOT_SYMMETRIC: "A weight Q[i] or R[i][j] is not symmetric. Correct it, or pass (M + M.T) / 2.",
    Status.NOT_POSITIVE_DEFINITE: (
        "A player's weight R[i][i] on its own input is not positive definite (in discrete time: semidefinite). "
        "Give every input a positive cost."
    ),
    Status.NOT_EXCITING: (
        "The data are not persistently exciting: the rank of the stacked state and input data is below the number "
        "of states plus inputs. Record more intervals, and drive every input with its own independent signal."
    ),
    Status.UNSTABILISABLE: (
        "No stabilising solution can exist: the plant is not stabilisable, because a mode that does not decay is "
        "out of reach of every input, or so nearly that rounding hides the difference. "
        "Check A and B, add an input, or remove that mode."
    ),
    Status.UNSTABLE_START: (
        "The start K0 does not stabilise the plant, or rounding keeps that from being shown. Check its sign "
        "(u = -K x), or leave K0 out for an automatic start."
    ),
    Status.MAX_STEPS: (
        "The iteration reached max_steps before it converged. Raise max_steps, or use the default settings."
    ),
    Status.DIVERGED: (
        "The iteration reached gains that do not stabilise the plant. Use the default solver, or another start K0."
    ),
    Status.NOT_FOUND: (
        "No equilibrium was found, though one may exist. Search more widely with jnzs.equilibria, give a start K0, "
        "weigh every state, or weaken the weights that the players put on each other's inputs."
    ),
    Status.MARGINAL: (
        "The closed loop that solves the equations is not stable by more than rounding can explain. Most often a "
        "mode on the stability boundary is undetectable: no Q[i] weighs it. Give that mode a weight, or add a "
        "discount."
    ),
    Status.INACCURATE: (
        "Rounding keeps the answer from being certified: the game is too ill-conditioned for this precision, as when "
        "the inputs barely reach an unstable mode. Add an input that reaches it, or a discount that makes it decay."
    ),
    Status.SINGULAR_COUPLING: (
        "The cross terms between the players' inputs make the equations for the gains singular. "
        "Reduce input_cross, or raise R[i][i]."
    ),
    Status.NO_SOLUTION: (
        "No stabilising solution can exist: the weights leave a player without a stabilising best response, as when "
        "a negative weight makes its cost unbounded below. Raise Q[i] or R[i][i]."
    ),
    Status.FINITE_ESCAPE: (
        "The Riccati solution escapes to infinity inside the horizon. Shorten the horizon, or raise R[i][i]."
    ),
    Status.SINGULAR_OFFSETS: (
        "The gains are an equilibrium, but the equations for the offsets are singular, so the players' targets and "
        "the drift leave no single answer. Change a weight or the discount slightly."
    ),
    Status.NOT_CONVEX: (
        "The equations are solved, but a player's cost has no strict minimum there in its own input. Raise R[i][i]."
    ),
}

Messages: TypeAlias = tuple[tuple[Status, str], ...]


def reworded(messages: Mapping[Status, str]) -> Messages:
    """A solver's own cause and remedy for some statuses, for `Result` and `raise_on_status`."""
    return tuple(messages.items())


class Result(eqx.Module):
    """A `Status` per game, in a form that passes through `jit` and `vmap`.

    `result == Status.NOT_FOUND` gives a boolean per game, and `str(result)` names the cause and a remedy.
    """

    code: Code = core_rank(0)
    _messages: Messages = eqx.field(static=True, default=())

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Result):
            return self.code == other.code
        return self.code == int(other) if isinstance(other, int) else NotImplemented

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return id(self)

    def __getitem__(self, index: Any) -> "Result":
        return Result(self.code[index], self._messages)

    @property
    def status(self) -> Status:
        """The status of a single game."""
        if self.code.ndim:
            raise ValueError("This result holds a batch. Take one game with result[k], or call result.counts().")
        return Status(int(self.code))

    @property
    def message(self) -> str:
        return _message(self.status, self._messages)

    def counts(self) -> dict[Status, int]:
        """How many games ended in each way."""
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}

    def __repr__(self) -> str:
        if is_traced(self.code) or not jnp.issubdtype(getattr(self.code, "dtype", float), jnp.integer):
            return f"Result({self.code})"
        if self.code.ndim == 0:
            return f"{self.status.name}: {self.message}"
        return "\n".join(
            f"{count} × {status.name}: {_message(status, self._messages)}" for status, count in self.counts().items()
        )


def _message(status: Status, messages: Messages) -> str:
    return dict(messages).get(status, status.message)


class SolveError(RuntimeError):
    """A computation failed or its input was invalid. `status` is the cause, where it is a `Status`."""

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


def first_failure(*checks: tuple[ArrayLike, ArrayLike | Status]) -> Array:
    """The code of the first (failed, code) pair that failed, or SUCCESS; elementwise."""
    code = jnp.zeros((), jnp.int32)
    for failed, status in reversed(checks):
        code = jnp.where(failed, np.int32(status) if isinstance(status, Status) else status, code)
    return code


def raise_if(tree: Tree, failed: ArrayLike, message: str) -> Tree:
    """Raise if any of `failed` is set: at once where it is known, and at run time under `jit`.

    Carry on with the returned tree, or JAX drops the check as dead code. To raise under `jit(grad(...))` too,
    pass values on which the derivative depends, such as the inputs of the computation.
    """
    if is_traced(failed):
        return eqx.error_if(tree, failed, message)
    if np.any(failed):
        raise SolveError(message)
    return tree


def raise_on_status(tree: Tree, code: Code, context: str = "", messages: Messages = ()) -> Tree:
    """As `raise_if`, with the message of the first status in `code` that is not SUCCESS."""
    if not is_traced(code):
        for status in Result(code).counts():
            if status != Status.SUCCESS:
                raise SolveError(context + _message(status, messages), status)
        return tree
    if code.size == 0:
        return tree
    flat = jax.lax.stop_gradient(code).ravel()
    first = flat[jnp.argmax(flat != 0)]
    return eqx.branched_error_if(tree, first != 0, first, [context + _message(status, messages) for status in Status])
