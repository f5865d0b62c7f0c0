"""The times of a finite horizon, which all games of a batch share."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jnzs.numerics.batching import core_rank
from jnzs.numerics.matrices import Scalar
from jnzs.numerics.precision import epsilon
from jnzs.problem.times import TIME_ROUNDINGS

Times: TypeAlias = Float[Array, " times"]
Jumps: TypeAlias = Float[Array, " jumps"] | None


class Grid(eqx.Module):
    """The nodes, which no step passes over: ts and the jumps, or in discrete time every sample."""

    nodes: Float[Array, " nodes"] = core_rank(1)
    wanted: Int[Array, " times"] = core_rank(1)  # Where ts are among the nodes.
    jumps: Jumps = core_rank(1)

    @staticmethod
    def continuous(ts: Times, jumps: Jumps) -> "Grid":
        if jumps is None:
            return Grid(nodes=ts, wanted=jnp.arange(len(ts)), jumps=None)
        times = jnp.concatenate([ts, jnp.clip(jumps, ts[0], ts[-1])])
        order = jnp.argsort(times)
        return Grid(nodes=times[order], wanted=jnp.argsort(order)[: len(ts)], jumps=jumps)

    @staticmethod
    def discrete(ts: Times, jumps: Jumps, dt: float, samples: int) -> "Grid":
        """The samples are ts[0] + k dt, but ts or a jump where those differ from that by rounding alone.

        3 × 0.3 is less than 0.9, and must not fall on the wrong side of a jump there.
        """

        def nearest(times: Times) -> Int[Array, " times"]:
            return jnp.clip(jnp.round((times - ts[0]) / dt), 0, samples).astype(jnp.int32)

        if len(ts) == samples + 1:
            nodes, wanted = ts, jnp.arange(len(ts))
        else:
            wanted = nearest(ts)
            nodes = (ts[0] + dt * jnp.arange(samples + 1, dtype=ts.dtype)).at[wanted].set(ts)
        if jumps is not None:
            same = jnp.abs(jumps - nodes[nearest(jumps)]) <= rounding_of_times(ts[0], ts[-1])
            nodes = nodes.at[jnp.where(same, nearest(jumps), len(nodes))].set(jumps, mode="drop")
        return Grid(nodes=nodes, wanted=wanted, jumps=jumps)

    @staticmethod
    def of(ts: Times, jumps: Jumps, dt: float | None, samples: int | None) -> "Grid":
        return Grid.continuous(ts, jumps) if dt is None or samples is None else Grid.discrete(ts, jumps, dt, samples)


def rounding_of_times(earlier: Scalar, later: Scalar) -> Scalar:
    return jax.lax.stop_gradient(TIME_ROUNDINGS * epsilon(later.dtype) * jnp.maximum(jnp.abs(earlier), jnp.abs(later)))
