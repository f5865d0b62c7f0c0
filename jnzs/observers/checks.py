"""Check what is passed to the observers and the simulation, and turn a failed integration into an error."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.data.plant import System, require_system
from jnzs.finite_horizon.solve import FiniteSolution
from jnzs.laned.stacked import check_problem
from jnzs.numerics import march
from jnzs.problem.arrays import is_traced, named, require_shape
from jnzs.problem.model import Model
from jnzs.problem.noise import Noise
from jnzs.problem.solution import Solution
from jnzs.problem.status import SolveError, Status

Tree = TypeVar("Tree")


class Faults(eqx.Module):
    """Things that may have gone wrong, in the order in which to report them."""

    found: Array
    messages: tuple[str, ...] = eqx.field(static=True)
    statuses: tuple[Status | None, ...] = eqx.field(static=True)

    def __init__(self, *groups: Mapping[Any, Array]) -> None:
        """Each group maps a message, or a (message, status) pair, to whether it applies."""
        faults = {key if isinstance(key, tuple) else (key, None): x for group in groups for key, x in group.items()}
        self.found = jnp.stack(list(faults.values()))
        self.messages, self.statuses = zip(*faults, strict=True)

    def check(self, tree: Tree) -> Tree:
        """Raise the first fault, at once or at run time. Carry on with the returned tree."""
        if is_traced(self.found):
            return _guarded(self, tree)
        for k in np.flatnonzero(self.found):
            raise SolveError(self.messages[k], self.statuses[k])
        return tree


@jax.jit
def _guarded(faults: Faults, tree: Tree) -> Tree:
    # A factor, so that the derivative needs the check too and `jit(grad(...))` cannot drop it.
    one = eqx.branched_error_if(jnp.ones((), bool), faults.found.any(), faults.found.argmax(), faults.messages)
    return jax.tree.map(lambda x: x * one, tree)


def check_solution(caller: str, system: System, solution: Solution | FiniteSolution) -> None:
    require_system(system)
    if not isinstance(solution, Solution | FiniteSolution):
        raise TypeError(f"{caller} needs the solution that a jnzs solver returned, not {type(solution).__name__}.")
    if shape := check_problem(system, solution.costs) or solution.residual.shape:
        raise ValueError(f"{caller} takes one game, but the inputs have batch shape {shape}. Use jax.vmap.")
    if system.dt != solution.dt:
        raise ValueError(f"The system has dt = {system.dt}, but the solution is for dt = {solution.dt}.")


def check_noise(system: System, noise: Noise) -> None:
    if not isinstance(noise, Noise):
        raise TypeError(f"The noise must be a jnzs.Noise, not {type(noise).__name__}.")
    n = system.states
    require_shape("W", noise.W, (n, n), f"the system has {n} states")


def check_sensors(system: System, solution: Solution | FiniteSolution, noise: Noise) -> None:
    if system.dt is not None:
        raise ValueError("Observers in discrete time are not supported. They need a continuous-time system.")
    if isinstance(solution, FiniteSolution):
        raise ValueError("Observers with a finite-horizon solution are not supported. Use the solution of jnzs.solve.")
    name, outputs = ("C", system.C) if isinstance(system, Model) else ("y", system.y)
    if outputs is None:
        raise ValueError(f"Observers need each player's outputs, but the system has none. Give it {name}=[...].")
    check_noise(system, noise)
    if noise.V is None or len(noise.V) != system.players:
        raise ValueError(
            f"V needs one sensor noise intensity per player, which makes {system.players}, "
            f"but it has {len(noise.V or ())}."
        )
    for i, (output, V) in enumerate(zip(outputs, noise.V, strict=True)):
        require_shape(f"V[{i}]", V, (output.shape[-2],) * 2, f"{name}[{i}] has shape {output.shape}")


def input_faults(model: Model, code: Array, solution: Solution | FiniteSolution) -> dict[Any, Array]:
    """What can be wrong with the plant, given or identified with status `code`, and with the solution."""
    faults: dict[Any, Array] = {(s.message, s): code == s for s in (Status.NOT_FINITE, Status.NOT_EXCITING)}
    for name, matrix in (model._matrices() | named("K", solution.K)).items():
        faults[f"{name} holds NaN or infinity.", Status.NOT_FINITE] = ~jnp.isfinite(matrix).all()
    for status in list(Status)[1:]:
        faults[f"The solution is not an equilibrium: its solve failed. {status.message}", status] = (
            solution.result.code == status
        )
    return faults


def integration_faults(subject: str, state: Array, results: Any) -> dict[Any, Array]:
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(results)]).all()
    tired = (
        f"The integration of {subject} ran out of steps: its fastest rate is too high for this horizon. "
        "Raise max_steps, shorten the horizon, or allow the sensors more noise."
    )
    broken = (
        f"The integration of {subject} broke down or overflowed. Check that the closed loop is stable and that each "
        "player's outputs reveal the unstable modes; or shorten the horizon, or use float64."
    )
    return {
        (tired, Status.MAX_STEPS): state == march.OUT_OF_STEPS,
        (broken, Status.DIVERGED): (state == march.BROKE_DOWN) | ~finite,
    }


def halted_by(faults: Mapping[Any, Array], progress: march.Progress) -> march.Progress:
    """Do not start an integration whose inputs are wrong."""
    return progress._replace(state=jnp.where(jnp.stack(list(faults.values())).any(), march.BROKE_DOWN, progress.state))


def in_precision_of(like: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.astype(like.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)
