"""Tune the players' weights by gradient descent through the equilibrium."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from tqdm.auto import tqdm

from jnzs.cost_design.weights import Parameters, Weights, choose, parametrise
from jnzs.data.plant import System, as_model
from jnzs.laned.stacked import as_gains, check_problem
from jnzs.nash.solve import solve, solve_batch
from jnzs.nash.solvers import Auto
from jnzs.problem.arrays import is_traced, matrix_batch_shape, named, require_count
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import SolveError

Loss = Callable[[Solution, Costs], Any]

_ADAM = optax.adam(0.05)
_MAX_HALVINGS = 12
_LEAP = 0.05  # A relative change of the gains beyond which the solver may have left its branch.


class Tuned(eqx.Module):
    """The best costs that `tune` met, and how it got there.

    Attributes:
        costs: the costs with the lowest loss.
        solution: their certified equilibrium, for each plant of a batch.
        losses: the loss at the start and after each step.
        backoffs: how often each step was halved. A step that still failed after 12 halvings was not taken.
    """

    costs: Costs
    solution: Solution
    losses: Float[Array, "steps+1"]
    backoffs: Int[Array, "steps"]

    @property
    def loss(self) -> Float[Array, ""]:
        """The loss of `costs`."""
        return self.losses.min()

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.losses, "ndim", None) != 1:
            return eqx.tree_pformat(self)
        return (
            f"Tuned costs: loss {float(self.losses[0]):.6g} at the start and {float(self.loss):.6g} at step "
            f"{int(self.losses.argmin())} of {len(self.backoffs)}; {np.count_nonzero(self.backoffs)} steps backed off"
        )


class _Point(NamedTuple):
    costs: Costs
    solution: Solution
    loss: Array
    slope: Costs

    @property
    def usable(self) -> bool:
        return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((self.loss, self.slope)))


def tune(
    loss: Loss,
    system: System,
    costs: Costs,
    optimizer: optax.GradientTransformation = _ADAM,
    steps: int = 200,
    *,
    free: Any = None,
    diagonal: bool = False,
    K0: Any = None,
    progress: bool | None = None,
) -> Tuned:
    """Minimise loss(solve(system, costs), costs) over the cost weights.

    Each R[i][i] stays positive definite, and every other weight stays semidefinite if it starts so. Each solve
    starts from the last equilibrium. A step is halved while it has no equilibrium on that branch, or no finite loss
    and gradient.

    Args:
        loss: a JAX function of the solution and the costs that returns a number. It sees only certified
            solutions.
        system: a `Model` or `Data`. With a batch of plants, the loss gets the batch of solutions and returns one
            number, or one per plant to be averaged.
        costs: the costs to start from, shared by all plants.
        optimizer: any optax optimiser. Its parameters are relative to the starting weights, whatever their units.
        steps: the number of steps.
        free: the weights that may change: a player's number, a name such as "Q", "R[0]", "R[0][1]" or "cross", or
            a list of these. By default every Q and R, including those that are zero.
        diagonal: change only the diagonals of Q and R.
        K0: gains from which to find the first equilibrium, which picks the branch.
        progress: whether to show a progress bar. By default, in a terminal or a notebook.

    The loop runs in Python, so `tune` cannot itself go under `jit`, `vmap` or `grad`.
    """
    if not callable(loss):
        raise TypeError(f"The first argument must be a function loss(solution, costs), not {type(loss).__name__}.")
    shape = check_problem(system, costs)
    # Under jit even a new constant is traced, which catches a call whose arguments are all concrete.
    if is_traced((system, costs, K0, jnp.zeros(()) + 0)):
        raise TypeError("tune cannot run under jit, vmap or grad. For several plants, pass a batch as the system.")
    if costs.batch_shape:
        raise ValueError(f"tune finds one set of weights, but the costs have batch shape {costs.batch_shape}.")
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}.")
    require_count("steps", steps, 0)
    names = choose(costs, free)
    model, first = _start(system, costs, K0, shape)
    weights, parameters = parametrise(model, costs, names, diagonal)

    def visit(costs: Costs, near: Solution) -> _Point:
        solution, pull_back = _follow(model, costs, near.K)
        if np.any(np.asarray(solution.result.code)):  # A loss may raise on a failed solution, as `simulate` does.
            return _Point(costs, solution, jnp.asarray(jnp.inf), costs)
        value, slopes = _score(loss, solution, costs)
        return _Point(costs, solution, value, _total_slope(pull_back, *slopes))

    def on_branch(trial: _Point, last: _Point) -> bool:
        # Past a fold the solver lands on another branch, and from there the old costs lead elsewhere too.
        if _change(trial.solution, last.solution) < _LEAP:
            return True
        return _change(_follow(model, last.costs, trial.solution.K)[0], last.solution) < _LEAP / 10

    best = point = visit(costs, first)
    if not point.usable:
        raise SolveError(
            f"Tuning needs a finite loss and gradient at the start, but the loss is {float(point.loss):g}. If that "
            "is finite, look for a square root or a norm at zero, or move the weights from where two equilibria merge."
        )
    losses, backoffs, state = [float(point.loss)], [], optimizer.init(parameters)
    with tqdm(range(steps), "Tuning", disable=None if progress is None else not progress, unit="step") as bar:
        for _ in bar:
            update, state = _propose(optimizer, loss, model, weights, parameters, point, state)
            for halvings in range(_MAX_HALVINGS + 1):
                moved, tried = _move(weights, parameters, update, np.float32(0.5**halvings))
                trial = visit(tried, point.solution)
                if trial.usable and on_branch(trial, point):
                    parameters, point = moved, trial
                    break
            best = point if float(point.loss) < min(losses) else best
            losses.append(float(point.loss))
            backoffs.append(halvings)
            bar.set_postfix(loss=losses[-1], best=min(losses), refresh=False)
    if _is_stuck(backoffs):
        warnings.warn(
            "Tuning is stuck where this branch of equilibria ends or the loss stops being finite. The best costs so "
            "far are returned. Lower the learning rate, free fewer weights, start on another branch with K0 (see "
            "jnzs.equilibria), or add a penalty to the loss.",
            stacklevel=2,
        )
    return Tuned(best.costs, best.solution, jnp.asarray(losses, best.loss.dtype), jnp.asarray(backoffs, jnp.int32))


def _is_stuck(backoffs: list[int]) -> bool:
    """Whether the last steps were refused, or most later ones cut to a sliver: a decaying rate hides the former."""
    later = np.array(backoffs[len(backoffs) // 2 :])
    return backoffs[-3:] == [_MAX_HALVINGS] * 3 or bool(np.sum(later >= _MAX_HALVINGS // 2) > max(2, len(later) / 2))


def _start(system: System, costs: Costs, K0: Any, shape: tuple[int, ...]) -> tuple[Model, Solution]:
    """The plant, identified once for all the steps, and the first equilibrium."""
    model, code = as_model(system)
    if K0 is not None:
        K0 = as_gains("K0", K0, system)
        if (given := matrix_batch_shape(named("K0", K0))) not in ((), shape):
            raise ValueError(f"K0 has batch shape {given}, but the plants have batch shape {shape}.")
        # This is the program of the later steps, so it spares compiling a second solver.
        first = _follow(model, costs, tuple(jnp.broadcast_to(K, shape + K.shape[-2:]) for K in K0))[0]
        if np.all(first.success) and not np.any(code):
            return model, first
    try:
        solver = None if K0 is None else Auto(restarts=0)
        return model, (solve_batch if shape else solve)(system, costs, solver, K0, throw=True)
    except SolveError as error:
        raise SolveError(f"Tuning needs an equilibrium to start from. {error}", error.status) from None


def _change(new: Solution, old: Solution) -> float:
    """The largest relative change of any plant's gains."""
    after, before = (np.concatenate(solution.K, -2) for solution in (new, old))
    moved, *sizes = (np.linalg.norm(K, axis=(-2, -1)) for K in (after - before, after, before))
    return float(np.max(moved / np.maximum(np.maximum(*sizes), np.finfo(moved.dtype).tiny)))


def _continued(system: System, costs: Costs, K0: tuple[Array, ...]) -> Solution:
    return solve_batch(system, costs, Auto(restarts=0), K0)


# The solve is compiled apart from the loss, so that trying another loss does not compile the solver again.
@jax.jit
def _follow(system: System, costs: Costs, K0: tuple[Array, ...]) -> tuple[Solution, Any]:
    def gains_and_values(costs: Costs) -> tuple[Any, Solution]:
        solution = _continued(system, costs, K0)
        return (solution.K, solution.P, solution.costs), solution

    _, pull_back, solution = jax.vjp(gains_and_values, costs, has_aux=True)
    return solution, pull_back


def _number(loss: Loss, solution: Solution, costs: Costs) -> Array:
    value = loss(solution, costs)
    if not isinstance(value, jax.Array | np.ndarray | float | int) or np.shape(value) not in ((), solution.steps.shape):
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"The loss must return one number, or one per plant of a batch, but it returned {found}.")
    return jnp.mean(jnp.asarray(value, solution.residual.dtype))


@eqx.filter_jit
def _score(loss: Loss, solution: Solution, costs: Costs) -> tuple[Array, tuple[Any, Costs]]:
    def of(parts: Any, costs: Costs) -> Array:
        return _number(loss, eqx.tree_at(lambda s: (s.K, s.P, s.costs), solution, parts), costs)

    return jax.value_and_grad(of, (0, 1))((solution.K, solution.P, solution.costs), costs)


@jax.jit
def _total_slope(pull_back: Any, through: Any, direct: Costs) -> Costs:
    return jax.tree.map(jnp.add, pull_back(through)[0], direct)


@eqx.filter_jit
def _propose(
    optimizer: Any, loss: Loss, system: System, weights: Weights, parameters: Parameters, point: _Point, state: Any
) -> tuple[Parameters, Any]:
    def value_fn(parameters: Parameters) -> Array:
        """For optimisers that search along a line."""
        costs = weights(parameters)
        solution = _continued(system, costs, point.solution.K)
        solved = solution.success.all()
        shown = jax.tree.map(lambda new, old: jnp.where(solved, new, old), solution, point.solution)
        value = _number(loss, shown, costs)
        return jnp.where(solved & jnp.isfinite(value), value, jnp.inf)

    (slope,) = jax.vjp(weights, parameters)[1](point.slope)
    update = optax.with_extra_args_support(optimizer).update
    return update(slope, state, parameters, value=point.loss, grad=slope, value_fn=value_fn)


@jax.jit
def _move(weights: Weights, parameters: Parameters, update: Parameters, share: Any) -> tuple[Parameters, Costs]:
    moved = jax.tree.map(lambda x, dx: (x + share * dx).astype(x.dtype), parameters, update)
    return moved, weights(moved)
