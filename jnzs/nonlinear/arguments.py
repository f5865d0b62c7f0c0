"""Read a user's functions and start."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jnzs.nonlinear.paths import NonlinearGame
from jnzs.nonlinear.solution import NonlinearSolution
from jnzs.numerics.precision import full_precision
from jnzs.numerics.traced_function import NEEDS_A_VALUE, TracedFunction
from jnzs.problem.arrays import Numeric, PerPlayer, as_array, as_matrix, per_player, require_count, require_shape

Stage: TypeAlias = Callable[[Int[Array, ""], Float[Array, " n"], Float[Array, " m"]], Numeric]
Terminal: TypeAlias = Callable[[Float[Array, " n"]], Numeric]
Start: TypeAlias = NonlinearSolution | tuple[Float[Array, "*batch steps m_i"], ...] | None


def as_game(
    step: Stage, running: Stage, x0: Numeric, inputs: Sequence[int] | int, steps: int, terminal: Terminal | None
) -> NonlinearGame:
    """The game, whose x0 may have batch axes."""
    sizes = tuple(inputs) if isinstance(inputs, Iterable) else (inputs,)
    if not sizes:
        raise ValueError("inputs is empty, but it needs the number of inputs of each player.")
    for i, size in enumerate(sizes):
        require_count(f"inputs[{i}], the number of a player's inputs,", size, 1)
    require_count("steps", steps, 1)
    x0 = as_array("x0", x0)
    x0 = x0 if x0.ndim else x0[None]
    n, players = x0.shape[-1], len(sizes)

    x = jax.ShapeDtypeStruct((n,), x0.dtype)
    stage = jax.ShapeDtypeStruct((), jnp.int32), x, jax.ShapeDtypeStruct((int(sum(sizes)),), x0.dtype)
    terminal = (lambda _: np.zeros(players, x0.dtype)) if terminal is None else terminal
    return NonlinearGame(
        step=_trace("step(k, x, u)", step, stage, n, "the next state, as long as x0's last axis"),
        running=_trace("running(k, x, u)", running, stage, players, "one cost per player"),
        terminal=_trace("terminal(x)", terminal, (x,), players, "one cost per player"),
        x0=x0,
        inputs=tuple(map(int, sizes)),
        steps=int(steps),
    )


def as_start(u0: NonlinearSolution | PerPlayer | None, game: NonlinearGame) -> Start:
    if u0 is None:
        return None
    if isinstance(u0, NonlinearSolution):
        found = u0.x.shape[-2] - 1, u0.x.shape[-1], tuple(u.shape[-1] for u in u0.u)
        if found != (wanted := (game.steps, game.x0.shape[-1], game.inputs)):
            raise ValueError(f"u0 solves a game whose (steps, states, inputs) are {found}, but this one has {wanted}.")
        return u0
    if getattr(u0, "shape", None) == (game.steps, sum(game.inputs)):
        u0 = jnp.split(as_array("u0", u0), np.cumsum(game.inputs[:-1], dtype=int), 1)
    signals = tuple(as_matrix(f"u0[{i}]", u, "column") for i, u in enumerate(per_player("u0", u0, len(game.inputs))))
    for i, (u, m) in enumerate(zip(signals, game.inputs, strict=True)):
        require_shape(f"u0[{i}]", u, (game.steps, m), "it has a row per step and a column per input")
    return signals


@full_precision
def _trace(
    name: str, function: Callable[..., Numeric], arguments: tuple[jax.ShapeDtypeStruct, ...], size: int, meaning: str
) -> TracedFunction:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")

    def checked(*arrays: Float[Array, "..."]) -> Float[Array, " size"]:
        value = function(*arrays)
        if value is None:
            raise ValueError(f"{name} returned None, but must return {meaning}.")
        value = jnp.atleast_1d(jnp.asarray(value))
        if value.shape != (size,) or jnp.iscomplexobj(value):
            found = f"{value.dtype} of shape {value.shape}"
            raise ValueError(f"{name} returned {found}, but must return real numbers of shape {(size,)}: {meaning}.")
        return value.astype(arguments[-1].dtype)

    try:
        return TracedFunction.trace(checked, *arguments)
    except NEEDS_A_VALUE as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy: jnp.sin for np.sin, jnp.array for np.array, jnp.where "
            "for if, and jnp.asarray(table)[k] for a table."
        ) from error
