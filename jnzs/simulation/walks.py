"""Step a state through time, for each kind of closed loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jnzs.finite_horizon import riccati as finite_riccati
from jnzs.finite_horizon.riccati import Riccati
from jnzs.laned.equations import gain_map
from jnzs.numerics import march
from jnzs.numerics.transition import (
    Loop,
    Transition,
    constant_transition,
    earlier_start,
    later_end,
    square_root,
    standstill,
    transition_error,
)
from jnzs.observers import scheme as observer_scheme
from jnzs.observers.scheme import Controlled, Gains, Moments, Scheme


class Walk(NamedTuple):
    z: Array  # At each wanted time.
    cost: Array
    state: Array  # Of the integration.
    K: Array | None = None  # At each wanted time, if the gains vary.


def _walk(
    next_transition: Callable[[Any, Any], tuple[Any, Transition]],
    memory: Any,
    intervals: Any,
    fades: Array,
    z: Array,
    key: Array | None,
) -> tuple[Array, Array, Any]:
    """The state at the start and after each interval, and the cost. Transitions hold a root of their covariance.

    Only z and the draws depend on the key, so under `vmap` over keys the transitions are computed once.
    """

    @jax.checkpoint
    def step(carry: tuple[Array, Array, Any], inputs: tuple[Any, Array, Array]) -> tuple[Any, Array]:
        (z, cost, memory), (interval, fade, count) = carry, inputs
        memory, move = next_transition(memory, interval)
        paid, z = jnp.sum((move.value @ z) * z, -1), move.matrix @ z
        if key is not None and move.covariance is not None and move.offset is not None:
            paid, z = paid + move.offset, z + move.covariance @ draw(jax.random.fold_in(key, count), z)
        return (z, cost + fade * paid, memory), z

    players = jax.eval_shape(next_transition, memory, jax.tree.map(lambda x: x[0], intervals))[1].value.shape[0]
    start = z, jnp.zeros(players, z.dtype), memory
    (_, cost, memory), zs = jax.lax.scan(step, start, (intervals, fades, jnp.arange(len(fades))))
    return jnp.concatenate([z[None], zs]), cost, memory


def draw(key: Array, like: Array) -> Array:
    """Standard normal numbers. Single precision is drawn several times faster, and no sample could tell."""
    return jax.random.normal(key, like.shape, jnp.float32).astype(like.dtype)


def _rooted(move: Transition) -> Transition:
    return move if move.covariance is None else move._replace(covariance=square_root(move.covariance))


def _held(
    over: Callable[[Array], Transition], node: march.Nodes, last: tuple[Array, Transition], wanted: Any
) -> tuple[Array, Transition]:
    """A length and a constant loop's transition over it: the last again, if only rounding tells the lengths apart."""
    same = jnp.abs(node.length - last[0]) <= 4 * jnp.finfo(node.length.dtype).eps * jnp.abs(node.start + node.length)
    return jax.lax.cond(wanted & ~same, lambda: (node.length, over(node.length)), lambda: last)


def walk_constant(loop: Loop, ts: Array, z: Array, key: Array | None) -> Walk:
    nodes = march.Nodes(ts[:-1], jnp.diff(ts), jnp.zeros(len(ts) - 1, bool))

    def next_transition(last: tuple[Array, Transition], node: march.Nodes) -> tuple[Any, Transition]:
        last = _held(lambda length: _rooted(constant_transition(loop, length)), node, last, True)
        return last, last[1]

    fades = jnp.exp(-loop.discount * (ts[:-1] - ts[0]))
    zs, cost, _ = _walk(next_transition, (jnp.zeros_like(ts[0]), standstill(loop)), nodes, fades, z, key)
    return Walk(zs, cost, jnp.int32(march.RUNNING))


def walk_discrete(plant: Controlled, W: Array | None, gains: Array | None, fades: Array, z: Array, key: Any) -> Walk:
    """A step per entry of `fades`, with the plant's own gains or with `gains` at each step."""
    root = None if W is None else square_root(W)

    def next_transition(_: None, K: Array | None) -> tuple[None, Transition]:
        loop = (plant if K is None else plant._replace(K=K)).with_state_feedback(W)
        return None, Transition(loop.drift, root, loop.weight, standstill(loop).offset)

    zs, cost, _ = _walk(next_transition, None, gains, fades, z, key)
    return Walk(zs, cost, jnp.int32(march.RUNNING))


class Observed(eqx.Module):
    """The equation for M, and beside it the transition of the plant on which the observers really run."""

    scheme: Scheme
    plant: Controlled
    sensors: Array
    W: Array | None
    V: Array | None

    def loop(self, moments: Moments, gains: Gains | None = None) -> Loop:
        gains = self.scheme.gains(moments) if gains is None else gains
        return self.scheme.loop(gains, self.plant, self.sensors, self.W, self.V)

    def rate(self, t: Array, y: tuple[Moments, Transition]) -> tuple[Moments, Transition]:
        gains = self.scheme.gains(y[0])
        return self.scheme.change(y[0], gains), later_end(self.loop(y[0], gains), t, y[1])

    def error(self, change: tuple[Moments, Transition], y: tuple[Moments, Transition]) -> Array:
        units = jnp.tile(self.scheme.units, self.plant.game.players + 1)
        variance = jnp.append(march.diagonal(y[0].state), march.diagonal(y[0].errors))
        value = self.plant.lifted_weight() / self.scheme.plant_rate
        passing = transition_error(change[1], y[1], units, value, variance)
        # An error in M feeds back through a nearly singular inverse. One in the transition only passes through.
        return jnp.maximum(self.scheme.error(change[0], y[0]), passing / 100)

    def distance(self, y: tuple[Moments, Transition]) -> Array:
        return self.scheme.distance(y[0])


class Scheduled(eqx.Module):
    """The Riccati equations of a finite horizon, and beside them the transition of the plant that they control."""

    riccati: Riccati
    plant: Controlled
    W: Array | None

    def loop(self, P: Array) -> Loop:
        return self.plant._replace(K=gain_map(self.riccati.game)(P)).with_state_feedback(self.W)

    def rate(self, t: Array, y: tuple[Array, Transition]) -> tuple[Array, Transition]:
        return self.riccati.rate(t, y[0]), earlier_start(self.loop(y[0]), y[1])

    def error(self, change: tuple[Array, Transition], y: tuple[Array, Transition]) -> Array:
        variance = 1e3 * march.diagonal(y[1].covariance) if y[1].covariance is not None else jnp.zeros(())
        passing = transition_error(change[1], y[1], self.riccati.units, y[0], variance)
        return jnp.maximum(self.riccati.error(change[0], y[0]), passing / 10)

    def distance(self, y: tuple[Array, Transition]) -> Array:
        return self.riccati.distance(y[0])


def _varying(
    equation: Observed | Scheduled, y: Any, progress: march.Progress, tol: float, stepping: march.Stepping
) -> tuple[Callable[[Any, march.Nodes], tuple[Any, Transition]], Any]:
    """A function that gives each interval's transition while y sets the gains, and the memory to start it with."""
    still = standstill(equation.loop(y))

    def next_transition(memory: Any, node: march.Nodes) -> tuple[Any, Transition]:
        y, progress, last = memory
        settled = progress.state == march.SETTLED
        last = _held(lambda length: constant_transition(equation.loop(memory[0]), length), node, last, settled)
        (y, move), progress = march.advance(equation, (y, still), node, progress, tol, stepping)
        return (y, progress, last), _rooted(jax.tree.map(lambda a, b: jnp.where(settled, a, b), last[1], move))

    return next_transition, (y, progress, (jnp.zeros_like(progress.step), still))


def walk_observed(
    equation: Observed, progress: march.Progress, ts: Array, z: Array, key: Array | None, stepping: march.Stepping
) -> Walk:
    nodes, wanted = march.with_checks(ts[1:] - ts[0])
    source = _varying(equation, equation.scheme.start(), progress, observer_scheme.tolerance(ts.dtype), stepping)
    zs, cost, memory = _walk(*source, nodes, jnp.exp(-equation.plant.discount * nodes.start), z, key)
    return Walk(zs[jnp.append(0, wanted + 1)], cost, memory[1].state)


def walk_scheduled(
    equation: Scheduled,
    terminal: Array,
    progress: march.Progress,
    to_go: Array,
    z: Array,
    key: Array | None,
    stepping: march.Stepping,
) -> Walk:
    """Find the transitions backwards from the end of the horizon, then walk forwards through the times `to_go`."""
    nodes, wanted = march.with_checks(to_go[::-1])
    next_transition, memory = _varying(equation, terminal, progress, finite_riccati.tolerance(z.dtype), stepping)
    still = standstill(equation.loop(terminal))

    @jax.checkpoint
    def back(memory: Any, inputs: tuple[march.Nodes, Array]) -> tuple[Any, tuple[Transition, Array]]:
        memory, move = next_transition(memory, inputs[0])
        move = jax.tree.map(lambda a, b: jnp.where(inputs[1], a, b), move, still)
        return memory, (move, gain_map(equation.riccati.game)(memory[0]))

    memory, (moves, K) = jax.lax.scan(back, memory, (nodes, jnp.arange(len(nodes.start)) > wanted[0]))
    fades = jnp.exp(-equation.plant.discount * (to_go[0] - nodes.start - nodes.length))
    moves, fades = jax.tree.map(lambda x: x[::-1], (moves, fades))
    zs, cost, _ = _walk(lambda _, move: (None, move), None, moves, fades, z, key)
    return Walk(zs[len(fades) - 1 - wanted[::-1]], cost, memory[1].state, K[wanted[::-1]])
