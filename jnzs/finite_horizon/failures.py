"""What a failure means on a finite horizon, and how it is raised."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.finite_horizon.arguments import Arguments
from jnzs.game.explain import explain
from jnzs.game.validate import is_symmetric
from jnzs.numerics.batching import Tree
from jnzs.problem.arrays import is_traced, label, named
from jnzs.problem.status import Messages, Result, SolveError, Status, raise_on_status, reworded
from jnzs.problem.varying import Varying, at_time

OF_THE_INPUT = Status.NOT_FINITE, Status.NOT_SYMMETRIC, Status.NOT_POSITIVE_DEFINITE, Status.NOT_EXCITING


def messages(discrete: bool, open_loop: bool, varies: bool) -> Messages:
    """The causes and remedies that differ from those of a stationary game."""
    jumps = " If the game jumps, name the times in the option jumps." if varies and not discrete else ""
    texts = {
        Status.MAX_STEPS: "The Riccati equations need more than max_steps steps between two times. Raise max_steps.",
        Status.INACCURATE: (
            f"The Riccati solution is too sensitive to certify. Use float64, or shorten the horizon.{jumps}"
        ),
        Status.FINITE_ESCAPE: Status.FINITE_ESCAPE.message + jumps,
        Status.NOT_CONVEX: (
            "At some time a player's cost has no strict minimum in its own input. Raise R[i][i]. A free input needs "
            "weights on the states that it moves, the terminal weight included."
        ),
    }
    if discrete:
        texts[Status.SINGULAR_COUPLING] = (
            "At some step the equations for the players' gains are singular. Raise R[i][i], or shorten the horizon."
        )
    if open_loop:
        texts[Status.NOT_CONVEX] = (
            "A player's cost has no strict minimum over its own input signal, whatever the others do. Raise R[i][i], "
            "or shorten the horizon."
        )
        texts[Status.FINITE_ESCAPE] = (
            "The Riccati solution escapes to infinity inside the horizon, so no law generates the signals, though an "
            f"open-loop equilibrium may exist. Shorten the horizon, or raise R[i][i].{jumps}"
        )
    return reworded(texts)


def raise_failure(solution: Tree, result: Result, describe: Callable[[tuple[int, ...], Status], str]) -> Tree:
    """Raise if a game failed, with `describe(its index, its status)`. Carry on with the returned solution."""
    if is_traced(result.code):
        # A factor, so that the derivative needs the check too and `jit(grad(...))` cannot drop it.
        one = raise_on_status(jnp.ones((), jnp.float32), result.code, messages=result._messages)
        return jax.tree.map(lambda leaf: leaf * one.astype(leaf.dtype) if _is_number(leaf) else leaf, solution)
    codes = np.asarray(result.code)
    if not codes.any():
        return solution
    first = tuple(np.argwhere(codes)[0].tolist())
    status = Status(int(codes[first]))
    which = f"{np.count_nonzero(codes)} of {codes.size} games failed. Game {list(first)}: " if first else ""
    raise SolveError(which + describe(first, status), status)


def describe_failure(arguments: Arguments, result: Result, failed_at: Float[Array, ""]) -> str:
    """The message for one game, with the time of the failure and the matrix behind it where they are known."""
    status = result.status
    if is_traced((arguments, failed_at)):
        return result.message
    t = float(failed_at)
    text = result.message
    if status in OF_THE_INPUT and not arguments.shape:
        when = t if np.isfinite(t) else arguments.ts[0]
        system = arguments.system(when) if isinstance(arguments.system, Varying) else arguments.system
        text = _terminal_fault(arguments, status) or explain(status, system, at_time(arguments.costs, when))
    if not np.isfinite(t):
        return text
    return f"{text} It {'escapes' if status == Status.FINITE_ESCAPE else 'fails'} at t = {t:.6g}."


def _terminal_fault(arguments: Arguments, status: Status) -> str | None:
    if arguments.terminal is None:
        return None
    weights = named("terminal", arguments.terminal.weight)
    if status == Status.NOT_FINITE:
        for name, array in (weights | named("terminal_target", arguments.terminal.target)).items():
            if not np.isfinite(array).all():
                return f"{status.message} Look at {name}."
    for name, weight in weights.items():
        if status == Status.NOT_SYMMETRIC and not is_symmetric(weight):
            return f"{label(name)} is not symmetric. Correct it, or pass (M + M.T) / 2."
    return None


def _is_number(leaf: object) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.number)  # type: ignore[attr-defined]
