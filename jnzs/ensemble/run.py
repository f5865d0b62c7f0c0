"""Draw and solve an ensemble in chunks, on all devices of all processes."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tqdm.auto import tqdm

from jnzs.ensemble.draw import Draw, as_key, distribution, draw_games, require_room
from jnzs.ensemble.measure import measure
from jnzs.ensemble.processes import leaders_ranges, leads, on_leader, require_same
from jnzs.ensemble.results import Ensemble, Table
from jnzs.nash.solvers import Auto
from jnzs.problem.arrays import require_count

Chunk = tuple[int, Mapping[str, np.ndarray]]  # The number of the first game, and the columns.

_CHUNK_ENTRIES = 2**20  # Matrix entries per device and chunk on CPU.


@runtime_checkable
class Store(Protocol):
    """Somewhere to keep results, such as `jnzs.EnsembleFolder`."""

    def hold(self, run: dict[str, Any]) -> AbstractContextManager[Iterable[Chunk]]:
        """Reserve the store for this run, and give the chunks that it already has."""

    def write(self, start: int, columns: Mapping[str, np.ndarray]) -> None:
        """Keep a chunk, whole or not at all."""


def solve_ensemble(
    key: PRNGKeyArray,
    count: int,
    states: int | None = None,
    players: int | None = None,
    inputs: int | Sequence[int] | None = None,
    *,
    draw: Draw | None = None,
    solver: Auto | None = None,
    solutions: bool = False,
    store: Store | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Ensemble | None:
    """Solve the games of `random_games(key, count, ...)` a chunk at a time, and keep a few numbers for each.

    Args:
        key, count, states, players, inputs, draw: as for `random_games`.
        solver: `Auto(...)`, for another tolerance or number of restarts.
        solutions: keep every game's K and P as well.
        store: an `EnsembleFolder` that receives each chunk. Games that it already holds are not solved again.
        chunk: the number of games at a time, over all devices. By default it suits the size of the games.
        progress: whether to show a progress bar. By default, in a terminal or a notebook.

    After `jax.distributed.initialize`, call this with the same arguments in every process. Process 0 uses the
    store and returns the results; the others return None.
    """
    require_count("count", count, 1)
    require_room(count)
    if chunk is not None:
        require_count("chunk", chunk, 1)
    if solver is not None and not isinstance(solver, Auto):
        raise TypeError(f"solve_ensemble supports only the solver jnzs.Auto(...), not {solver!r}.")
    if store is not None and not isinstance(store, Store):
        raise TypeError(f"store must be a jnzs.EnsembleFolder(path), not {store!r}.")
    key, draw, solver = as_key(key), distribution(states, players, inputs, draw), solver or Auto()
    run = _describe(key, int(count), draw, solver, bool(solutions))
    require_same([chunk, *(value for name, value in run.items() if name != "fingerprint")])
    devices = tuple(jax.devices())
    chunk = min(count, chunk or _default_share(run["states"], run["inputs"]) * len(devices))
    kernel = _kernel(draw, solver, bool(solutions), -(-chunk // len(devices)), devices, run["key_type"])
    table, key_data = Table(count if leads() else 0), np.asarray(jax.random.key_data(key))

    with contextlib.ExitStack() as held:

        def resume() -> None:
            for start, columns in held.enter_context(store.hold(run)) if store else ():
                table.add(start, columns)

        def keep(start: int, stop: int, found: dict[str, Array]) -> None:
            # The last chunk of a range is solved whole and then cut, so that one program serves every chunk.
            columns = {name: np.asarray(values)[: stop - start] for name, values in found.items()}
            if store:
                store.write(start, columns)
            table.add(start, columns)

        on_leader(resume)
        gaps = leaders_ranges(table.gaps()).tolist()
        hidden = True if not leads() else None if progress is None else not progress
        bar = tqdm(desc="Solving", total=count, initial=table.done.sum(), unit="game", unit_scale=True, disable=hidden)
        held.enter_context(bar)
        for first, last in gaps:
            for start in range(first, last, chunk):
                stop = min(start + chunk, last)
                found = jax.block_until_ready(kernel(key_data, np.uint32(start)))
                on_leader(functools.partial(keep, start, stop, found))
                bar.update(stop - start)
    return table.ensemble(run["inputs"]) if leads() else None


def _default_share(states: int, inputs: Sequence[int]) -> int:
    entries = _CHUNK_ENTRIES * (1 if jax.default_backend() == "cpu" else 32)
    games = max(1, entries // ((len(inputs) + 1) * (states**2 + sum(inputs) ** 2)))
    return 1 << (games.bit_length() - 1)


def _describe(key: PRNGKeyArray, count: int, draw: Draw, solver: Auto, solutions: bool) -> dict[str, Any]:
    """What makes two runs the same. The fingerprint tells distributions apart by their first games."""
    system, costs = games = draw_games(draw, 8, key, np.uint32(0))
    leaves = [np.nan_to_num(np.asarray(leaf, float), posinf=0, neginf=0).ravel() for leaf in jax.tree.leaves(games)]
    return {
        "count": count,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_type": str(jax.random.key_impl(key)),
        "states": system.states,
        "inputs": list(system.inputs),
        "dt": system.dt,
        "dtype": str(costs.Q[0].dtype),
        "tol": solver.tol,
        "restarts": None if solver.restarts is None else int(solver.restarts),
        "solutions": solutions,
        "fingerprint": [float(np.abs(leaf) @ np.linspace(1, 2, len(leaf))) for leaf in leaves],
    }


@functools.lru_cache(maxsize=16)
def _kernel(draw: Draw, solver: Auto, solutions: bool, share: int, devices: tuple[jax.Device, ...], kind: str) -> Any:
    """The function from the key's data and a game's number to the results of the chunk that starts there."""

    def on_one_device(key_data: Array, start: Array) -> dict[str, Array]:
        start += jax.lax.axis_index("games").astype(start.dtype) * share
        system, costs = draw_games(draw, share, jax.random.wrap_key_data(key_data, impl=kind), start)
        return measure(system, costs, solver, solutions)

    mesh = jax.sharding.Mesh(np.array(devices), ("games",))
    sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=jax.P(), out_specs=jax.P("games"), check_vma=False)
    # A process can read only its own devices, so across processes the results are gathered everywhere.
    return jax.jit(
        sharded, out_shardings=jax.NamedSharding(mesh, jax.P() if jax.process_count() > 1 else jax.P("games"))
    )
