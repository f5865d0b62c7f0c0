"""Work through a block of games in chunks, giving further attempts only to the games that need them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jnzs.laned.batching import batch_length, take
from jnzs.laned.layout import plan
from jnzs.laned.stacked import Game, Units
from jnzs.nash.auto.attempts import CAREFUL, FINAL, FIRST_RESTART, QUICK, SETTLED, UNTRIED, attempt
from jnzs.nash.outcome import Outcome
from jnzs.problem.status import Status


class _Queue(NamedTuple):
    """Attempts come in waves. A wave's tasks are its attempts at the first waiting game, then at the second, …"""

    wave: Array
    task: Array  # The next task of this wave.
    games: Array  # The waiting games, overwritten from the front by those that go on to the next wave.
    waiting: Array
    passed_on: Array
    ranks: Array  # Per game, grade × attempts + attempt of its best outcome.
    best: Outcome


def solve_block(games: Game, code: Array, K0: Array | None, tol: float, restarts: int) -> Outcome:
    """Solve a batch of games whose `code` is SUCCESS so far. Numbers come back as 1×1 matrices.

    A game's outcome is that of its first attempt to end the search, so it does not depend on the other games.
    """
    count = batch_length((games, code, K0))
    la, lanes = plan(games.states, count)
    # One player's start is nearly the answer, and a user's start must be evaluated exactly.
    first = QUICK if K0 is None and games.players > 1 else CAREFUL
    attempts = FIRST_RESTART + restarts
    # Restarts run side by side in growing waves, so that a few hard games still fill the lanes.
    restart_edges = [FIRST_RESTART + 4 * 16**k for k in range(8) if 4 * 16**k < restarts]
    edges = np.unique([*range(first, FIRST_RESTART + 1), *restart_edges, attempts]).astype(np.int32)

    def work(queue: _Queue) -> _Queue:
        begin, end = jnp.asarray(edges)[queue.wave], jnp.asarray(edges)[queue.wave + 1]
        width = end - begin
        tasks = queue.task + jnp.arange(lanes, dtype=jnp.int32)
        real = tasks < queue.waiting * width
        index = take(queue.games, jnp.minimum(jax.lax.div(tasks, width), queue.waiting - 1))
        number = begin + jax.lax.rem(tasks, width)
        last, start = jax.tree.map(la.pack, take((queue.best, K0), index))
        outcome, grade = attempt(
            take(games, index).packed(la), la.pack_numbers(number), last, start, la.pack_numbers(real), tol, restarts
        )
        rank = jnp.where(real, la.unpack_numbers(grade).astype(jnp.int32), UNTRIED) * attempts + number
        ranks = queue.ranks.at[index].min(rank)
        standing = take(ranks, index)
        target = jnp.where(real & (rank == standing), index, count)
        best = jax.tree.map(lambda all_, new: all_.at[target].set(la.unpack(new), mode="drop"), queue.best, outcome)

        # A game that has an answer of some kind gets only the first two waves of restarts.
        finished = standing < attempts * (jnp.where(end > FIRST_RESTART + 4, SETTLED, FINAL) + 1)
        goes_on = real & ~finished & (number == end - 1)
        places = queue.passed_on + jnp.cumsum(goes_on, dtype=jnp.int32)
        waiting_games = queue.games.at[jnp.where(goes_on, places - 1, count)].set(index, mode="drop")
        task = queue.task + lanes
        task += jnp.where(standing[-1] < attempts * (FINAL + 1), -task % width, 0)
        over = task >= queue.waiting * width
        return _Queue(
            queue.wave + over,
            jnp.where(over, 0, task),
            waiting_games,
            jnp.where(over, places[-1], queue.waiting),
            jnp.where(over, 0, places[-1]),
            ranks,
            best,
        )

    zero, ranks = jnp.int32(0), jnp.full(count, (UNTRIED + 1) * attempts, jnp.int32)
    start = _Queue(
        zero, zero, jnp.arange(count, dtype=jnp.int32), jnp.int32(count), zero, ranks, _untried(games, code, count)
    )
    best = jax.lax.while_loop(lambda queue: (queue.waiting > 0) & (queue.wave < len(edges) - 1), work, start).best
    return best._replace(code=jnp.where(best.code == Status.DIVERGED, np.int32(Status.NOT_FOUND), best.code))


def _untried(games: Game, code: Array, count: int) -> Outcome:
    n, m, players = games.states, sum(games.inputs), games.players

    def filled(value: float, *shape: int) -> Array:
        return jnp.full((count, *shape), value, games.A.dtype)

    code = jnp.broadcast_to(jnp.where(code == 0, np.int32(Status.NOT_FOUND), code)[:, None, None], (count, 1, 1))
    units = Units(filled(1, n, 1), filled(1, m, 1), filled(1, players, 1, 1))
    return Outcome(
        filled(0, m, n), filled(0, players, n, n), code, filled(np.inf, 1, 1), 0 * code, units, filled(1, 1, 1)
    )
