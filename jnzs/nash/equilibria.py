"""Search for all the equilibria of one game."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jnzs.data.plant import System, as_model
from jnzs.game.explain import explain
from jnzs.laned.prepare import normalise
from jnzs.laned.stacked import Game, check_problem, split_gains, stack_game
from jnzs.nash.certificate import default_tolerance
from jnzs.nash.scalar import can_enumerate, scalar_candidates
from jnzs.nash.solve import solve, solve_batch
from jnzs.nash.solvers import Auto
from jnzs.nash.start import Team, team_start
from jnzs.problem.arrays import is_traced, require_count
from jnzs.problem.costs import Costs
from jnzs.problem.solution import Solution
from jnzs.problem.status import SolveError, Status

_IMPOSSIBLE = Status.UNSTABILISABLE, Status.NO_SOLUTION
_UNSOLVED = Status.NOT_FOUND, Status.MARGINAL, Status.INACCURATE


class Equilibria(list[Solution]):
    """A list of distinct, certified solutions. `complete` says whether the game is known to have no other."""

    def __init__(self, solutions: Iterable[Solution] = (), complete: bool = False) -> None:
        super().__init__(solutions)
        self.complete = complete

    def __repr__(self) -> str:
        count = f"{len(self)} {'equilibrium' if len(self) == 1 else 'equilibria'}"
        lines = [f"{count}; the game has no other." if self.complete else f"{count} found; the list may be incomplete."]
        for k, solution in enumerate(self):
            lines.append(f"[{k}] cost to each player: " + ", ".join(f"{cost:.6g}" for cost in solution.cost().tolist()))
        return "\n".join(lines)


def equilibria(system: System, costs: Costs, key: PRNGKeyArray | None = None, starts: int = 256) -> Equilibria:
    """The distinct feedback Nash equilibria of a game, each a `Solution`; `solution.cost()` has each player's cost.

    With one state, all roots of the equations are enumerated, for up to 12 players (7 in discrete time). Otherwise
    the solver runs from `starts` random stabilising gains drawn with `key`, and the list may be incomplete.
    The answer of `solve`, if there is one, comes first. The list's length is not known beforehand, so this function
    does not run under `jit`; to differentiate an equilibrium, pass its gains to `solve` as `K0`.
    """
    if shape := check_problem(system, costs):
        raise ValueError(f"equilibria takes one game, but the inputs have batch shape {shape}.")
    if is_traced((system, costs, key)):
        raise TypeError("equilibria returns a list, so it cannot run under jit, vmap or grad. Use solve with K0 there.")
    require_count("starts", starts, 1)
    default = solve(system, costs, throw=False)
    status = default.result.status
    if status not in (Status.SUCCESS, *_IMPOSSIBLE, *_UNSOLVED):
        raise SolveError(explain(status, system, costs), status)
    found = [default] if status == Status.SUCCESS else []
    if status in _IMPOSSIBLE or costs.players == 1:  # One player has at most one stabilising solution.
        return Equilibria(found, status not in _UNSOLVED)

    game, unit = _in_natural_units(system, costs)
    if can_enumerate(game):
        candidates, complete = scalar_candidates(game)
    else:
        candidates, complete = _random_gains(game, jax.random.key(0) if key is None else key, starts), False
    if not len(candidates):
        return Equilibria(found, complete and not found)
    # Repeating candidates up to a round number lets games with different numbers of them share a compilation.
    padded = np.resize(candidates, (8 * -(-len(candidates) // 8), *candidates.shape[1:])) * np.asarray(unit)
    K0 = split_gains(jnp.asarray(padded, unit.dtype), game.inputs)
    solutions = solve_batch(system, costs, Auto(restarts=0), K0)

    # Two solutions that are about to merge are accurate only to the square root of the tolerance, and three to its
    # cube root. An enumeration that is complete has met no such multiple root.
    closeness = default_tolerance(unit.dtype) ** (1 / 2 if complete else 1 / 3)
    gains, solved = np.concatenate(solutions.K, -2) / np.asarray(unit), np.asarray(solutions.success)
    known = [np.concatenate(solution.K) / np.asarray(unit) for solution in found]

    def among(K: np.ndarray, others: Iterable[np.ndarray]) -> bool:
        return any(np.linalg.norm(K - other) <= closeness * np.linalg.norm(K) for other in others)

    for k in np.argsort(np.asarray(solutions.cost()).sum(-1), kind="stable"):
        if solved[k] and not among(gains[k], known):
            found.append(solutions[k])
            known.append(gains[k])
    complete = complete and all(among(K, known) for K in candidates) and all(among(K, candidates) for K in known)
    return Equilibria(found, complete)


@jax.jit
def _in_natural_units(system: System, costs: Costs) -> tuple[Game, Array]:
    game, units = normalise(stack_game(as_model(system)[0], costs))
    return game, units.of_gains(game.la)


@functools.partial(jax.jit, static_argnums=2)
def _random_gains(game: Game, key: PRNGKeyArray, count: int) -> Array:
    """The optimal gains of teams with random weights, all of which stabilise."""
    n, m, dtype = game.states, sum(game.inputs), game.A.dtype

    def draw(key: PRNGKeyArray) -> Array:
        noise = jax.random.normal(key, (2 * game.players + n + m, 1), dtype)
        care, power, ridge, boost = jnp.split(jnp.exp(1.5 * noise), np.cumsum([game.players, game.players, n]))
        team = Team(
            care[..., None], power[..., None], 0.1 * ridge, float(jnp.finfo(dtype).eps) ** 0.5, jnp.log(ridge) / n
        )
        return boost * team_start(dataclasses.replace(game, B=game.B * boost.T), team).K

    return jax.vmap(draw)(jax.random.split(key, count))
