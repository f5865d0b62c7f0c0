"""Diagonal scaling that makes a family of Hamiltonian matrices independent of the units they came in."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.laned.layout import Layout

_MAX_SWEEPS = 200
_BALANCED = 2.0  # The largest ratio of a row's weight to its column's that counts as balanced.


def balance(la: Layout, A: Array, S: Array, Q: Array) -> tuple[Array, Array]:
    """A column d and a stack of numbers c that make D⁻¹AD, c_i D⁻¹S_i D⁻¹ and D Q_i D / c_i small together.

    This is Osborne's iteration on [[A, −Σ S_i], [−Σ Q_i, −A']], for all states at once and with half steps.
    It is stopped early, but its first guess changes with the units exactly as the problem does, so the scaled
    problem is the same in any units.
    """
    n, players = A.shape[la.row], len(Q)
    A, S, Q = jnp.abs(A), jnp.abs(S) / players, jnp.abs(Q) / players
    rate = jnp.sqrt((la.sum(A * la.t(A)) + la.sum(Q * S, 0, la.row, la.col)[0]) / n)
    A = A * (1 - la.eye(A))
    guess = _first_guess(la, A, S, Q, jnp.where(rate > 0, rate, 1))

    leash = float(jnp.finfo(A.dtype).eps) ** -0.25

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, d, c, live = carry
        across, shrink = la.t(d), 1 / d
        weighed, driven = d * la.sum(Q * across, la.col), shrink * la.sum(S * la.t(shrink), la.col)
        leaving, entering = d * la.t(la.sum(A * shrink, la.row)), shrink * la.sum(A * across, la.col)
        q, s = la.sum(weighed), la.sum(driven)
        typical = rate + (la.sum(jnp.sqrt(leaving * entering)) + la.sum(jnp.sqrt(q) * jnp.sqrt(s), 0)[0]) / n
        typical = jnp.where(typical > 0, typical, 1)
        cost = _root_ratio(q, s, n * typical / players)
        # A player with only one of Q_i and S_i is brought to size by its c_i alone, and would push d on for ever.
        drive, weight = (la.sum(jnp.where((q > 0) & (s > 0), x, 0), 0)[0] for x in (driven * cost, weighed / cost))
        wanted = d * jnp.sqrt(_root_ratio(entering + drive, leaving + weight, typical))
        # Where parts are coupled one way only, there is no least scaling to stop at.
        step = (jnp.clip(wanted, guess / leash, guess * leash) / d) ** 2
        moving = live & (la.max(jnp.maximum(step, 1 / step)) > _BALANCED**0.5)
        return count + 1, jnp.where(moving, d * jnp.sqrt(step), d), jnp.where(live, cost, c), moving

    start = jnp.int32(0), guess, la.full(Q, 1), la.full(A, True, bool)
    _, d, c, _ = jax.lax.while_loop(lambda carry: (carry[0] < _MAX_SWEEPS) & jnp.any(carry[3]), sweep, start)
    return d, c


def _first_guess(la: Layout, A: Array, S: Array, Q: Array, rate: Array) -> Array:
    """Per state, the geometric mean of how strongly each S_i drives it and how weakly each Q_i sees it.

    A state that is not driven or seen directly takes its figure from its neighbours in the graph of A, divided by a
    rate for each link: the rate at which signals pass from the S_i to the Q_i along such paths.
    """
    links = jnp.stack([A, la.t(A)])[:, None] / rate  # This only keeps long products in range.

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        known, distance, _ = carry
        wider = jnp.where(known == 0, la.sum(links * la.t(known), la.col), known)
        return wider, distance + (known == 0), jnp.any((known == 0) & (wider > 0))

    direct = jnp.sqrt(jnp.stack([la.diagonal(S), la.diagonal(Q)]))
    start = direct, jnp.zeros_like(direct), jnp.any(direct == 0)
    known, distance, _ = jax.lax.while_loop(lambda carry: carry[2], spread, start)
    usable = (known > 0) & (known < jnp.inf)
    logs = jnp.log(jnp.where(usable, known, 1))
    through = jnp.stack([logs[0] + logs[1] - jnp.log(rate), 1 + distance[0] + distance[1]])
    gain, length = la.sum(jnp.where(usable[0] & usable[1], through, 0), 1, la.row)[:, 0]
    logs = jnp.where(usable, logs - distance * gain / jnp.maximum(length, 1), 0)
    count = jnp.maximum(la.sum(usable.astype(A.dtype), 0, 1)[0, 0], 1)
    return jnp.exp(la.sum(logs[0] - logs[1], 0)[0] / count)


def _root_ratio(top: Array, bottom: Array, typical: Array) -> Array:
    """The f for which top / f = bottom · f. Where one side is empty, f brings the other to a typical size."""
    one_sided = jnp.where(top > 0, top / typical, jnp.where(bottom > 0, typical / bottom, 1))
    return jnp.where((top > 0) & (bottom > 0), jnp.sqrt(top) / jnp.sqrt(bottom), one_sided)
