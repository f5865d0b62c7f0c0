"""Cost weights as functions of unconstrained parameters, so that an optimiser cannot make them invalid."""

import re
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.laned.layout import Layout
from jnzs.laned.prepare import normalise
from jnzs.laned.stacked import stack_game
from jnzs.problem.arrays import named
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model

Parameters = dict[str, tuple[Array, Array]]

# At a singular FF' the gradient cannot raise the rank, so a singular weight starts this far inside the cone.
_NUDGE = 1e-4


class Chart(eqx.Module):
    """One weight as fixed + unit ⊙ M, entry by entry, where M comes from a vector s and a matrix F.

    | kind         | M                   | with                               |
    |--------------|---------------------|------------------------------------|
    | definite     | exp(s) FF' exp(s)   | F triangular, ones on its diagonal |
    | semidefinite | exp(s) FF' exp(s)   | F triangular                       |
    | symmetric    | (F + F') / 2        |                                    |
    | any          | F                   |                                    |

    The factor exp(s) crosses decades in few steps, and F lets a semidefinite weight reach zero or leave it.
    """

    fixed: Array
    unit: Array
    mask: Array
    kind: Literal["definite", "semidefinite", "symmetric", "any"] = eqx.field(static=True)

    def __call__(self, s: Array, F: Array) -> Array:
        M = F * self.mask
        if self.kind in ("definite", "semidefinite"):
            M = jnp.tril(M) if self.kind == "semidefinite" else jnp.tril(M, -1) + jnp.eye(len(M), dtype=M.dtype)
            M = jnp.exp(s)[:, None] * M
            M = jnp.matmul(M, M.T, precision="highest")
        return self.fixed + self.unit * (M if self.kind == "any" else (M + M.T) / 2)


class Weights(eqx.Module):
    """The map from parameters to costs. Weights without a chart keep their values."""

    start: Costs
    charts: dict[str, Chart]

    def __call__(self, parameters: Parameters) -> Costs:
        names = list(self.charts)
        values = [self.charts[name](*parameters[name]) for name in names]
        return eqx.tree_at(lambda costs: [_tunable(costs)[name] for name in names], self.start, values)


def choose(costs: Costs, free: Any) -> list[str]:
    """The names of the weights that `free` selects, such as "R[0][1]"."""
    names = list(_tunable(costs))
    entries = ["Q", "R"] if free is None else list(free) if isinstance(free, list | tuple | set) else [free]
    chosen: set[str] = set()
    for entry in entries:
        if isinstance(entry, int | np.integer) and not isinstance(entry, bool):
            prefixes = [f"Q[{entry}]", f"R[{entry}]"]
        else:
            prefixes = [re.sub(r"\s", "", str(entry))]
        found = {name for name in names for prefix in prefixes if (name + "[").startswith(prefix + "[")}
        if not found:
            raise ValueError(
                f"free holds {entry!r}, which selects no weight. Give a player from 0 to {costs.players - 1}, or a "
                'name such as "Q", "R", "Q[0]", "R[0]" or "R[0][1]"; "cross" too where the costs have cross terms.'
            )
        chosen |= found
    if not chosen:
        raise ValueError("free is empty, so there is nothing to tune.")
    return [name for name in names if name in chosen]


def parametrise(model: Model, costs: Costs, names: list[str], diagonal: bool) -> tuple[Weights, Parameters]:
    """Charts for the named weights of a valid game, and the parameters at which they give about these costs."""
    state, inputs, cost = (np.asarray(x) for x in _natural_units(model, costs))
    edges, weights = np.cumsum(costs.inputs)[:-1], _tunable(costs)
    charts, parameters = {}, {}
    for name in names:
        i, *j = map(int, re.findall(r"\d+", name))
        start = np.asarray(weights[name], float)
        natural = np.sqrt(cost[i]) / (np.split(inputs, edges)[j[0]] if j else state)
        if name.startswith("cross"):
            unit = np.outer(np.sqrt(cost[i]) / state, natural)
            parts, kind = (0 * start, unit, np.ones_like(start), np.zeros(0), start / unit), "any"
        else:
            parts, kind = _symmetric(start, natural, j == [i], diagonal)
        *frame, s, F = (jnp.asarray(x, weights[name].dtype) for x in parts)
        charts[name], parameters[name] = Chart(*frame, kind=kind), (s, F)  # type: ignore[misc, arg-type]
    return Weights(costs, charts), parameters


def _tunable(costs: Costs) -> dict[str, Array]:
    return named("Q", costs.Q) | named("R", costs.R) | named("cross", costs.cross)


def _symmetric(start: np.ndarray, natural: np.ndarray, definite: bool, diagonal: bool) -> tuple[Any, str]:
    """(fixed, unit, mask, s, F) and the kind of chart for a symmetric weight."""
    eye, sizes = np.eye(len(start)), np.abs(np.diag(start)) / natural**2
    # A zero on the diagonal has no size of its own, so it takes that of the others, in the game's natural units.
    sized = (sizes > 0) if definite else sizes > 1e-14 * sizes.max()
    root = natural * np.sqrt(np.where(sized, sizes, sizes[sized].mean() if sized.any() else 1))
    unit, mask = np.outer(root, root), eye if diagonal else np.ones_like(eye)
    M = (start + start.T) / 2 / unit
    least = np.linalg.eigvalsh(M)[0]
    if least < -_NUDGE / 10 and not definite:
        return (start * (1 - mask), unit, mask, np.zeros(0), M * mask), "symmetric"
    fixed = 0 * start
    if diagonal:
        # Entries off the diagonal stay, with as much of the diagonal as keeps them semidefinite.
        coupled = np.any(M * (1 - eye) != 0, 0)
        spare = np.linalg.eigvalsh(M[np.ix_(coupled, coupled)])[0] if coupled.any() else 0
        M = np.diag(np.where(coupled, spare, np.diag(M)))
        fixed = np.where(np.outer(coupled, coupled), start - unit * M, 0)
        least = np.diag(M).min()
    if definite:
        F = np.linalg.cholesky(M)
        return (fixed, unit, mask, np.log(np.diag(F)), F / np.diag(F)[:, None]), "definite"
    F = np.linalg.cholesky(M + max(0, _NUDGE - least) * eye)
    return (fixed, unit, mask, np.zeros(len(M)), F), "semidefinite"


@jax.jit
def _natural_units(model: Model, costs: Costs) -> tuple[Array, ...]:
    """The units of state, input and cost in which the solver works; for a batch, their geometric means."""
    leaves, structure = jax.tree.flatten(stack_game(model, costs))
    cores = [leaf.shape[-rank:] for leaf, rank in zip(leaves, (2, 2, 3, 3, 3), strict=False)]
    flat = [jnp.broadcast_to(x, model.batch_shape + c).reshape(-1, *c) for x, c in zip(leaves, cores, strict=True)]
    la = Layout("first")
    return tuple(
        jnp.exp(jnp.log(la.unpack(x)).mean(0)).ravel()
        for x in normalise(jax.tree.unflatten(structure, flat).packed(la))[1]
    )
