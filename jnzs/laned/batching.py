"""Run a kernel over a batch of problems: in blocks of bounded size, on several devices, and under `vmap`.

A batch is a pytree whose leaves have one leading axis, of the batch's length or of length one where all
problems share the leaf. A kernel maps a batch to a batch whose leaves all have the full length.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jnzs.laned.layout import Layout, plan

Kernel = Callable[[PyTree], PyTree]


def batch_length(batch: PyTree) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(batch))


def flatten_batch(leaf: Array, shape: tuple[int, ...], rank: int) -> Array:
    """Merge the batch axes before the last `rank` axes into one, broadcasting to `shape` unless it is shared."""
    own, core = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
    if math.prod(own) == 1:
        return leaf.reshape(1, *core)
    return jnp.broadcast_to(leaf, (*shape, *core)).reshape(math.prod(shape), *core)


def unshared(batch: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), batch)


def take(batch: PyTree, index: Array) -> PyTree:
    """The problems at these positions."""

    def rows(leaf: Array) -> Array:
        if len(leaf) == 1:
            return jnp.broadcast_to(leaf, (len(index), *leaf.shape[1:]))
        if len(index) == 1:
            return jax.lax.dynamic_slice_in_dim(leaf, index[0], 1, allow_negative_indices=False)
        return leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(rows, batch)


def in_blocks(kernel: Kernel, largest: int) -> Kernel:
    """Give `kernel` at most `largest` problems at a time, writing its results in place."""

    def run(batch: PyTree) -> PyTree:
        count = batch_length(batch)
        if count <= largest:
            return kernel(batch)
        blocks = -(-count // largest)
        # Multiples of 32 fill the vector registers. The last block overlaps its neighbour, so nothing is padded.
        size = min(largest, -(-count // (32 * blocks)) * 32)
        once = jax.jit(kernel)  # Traced for its shapes, and then reused.

        def block(start: Any) -> PyTree:
            return once(
                jax.tree.map(lambda x: x if len(x) == 1 else jax.lax.dynamic_slice_in_dim(x, start, size), batch)
            )

        def fill(k: Array, results: PyTree) -> PyTree:
            start = jnp.minimum(k * size, count - size)
            write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(write, results, block(start))

        empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), jax.eval_shape(block, 0))
        return jax.lax.fori_loop(0, -(-count // size), fill, empty)

    return run


def in_chunks(kernel: Callable[[Layout, PyTree], PyTree], size: int) -> Kernel:
    """Give `kernel` the layout for matrices of this size, and a chunk of problems with no shared leaves."""

    def run(batch: PyTree) -> PyTree:
        la, lanes = plan(size, batch_length(batch))
        return in_blocks(lambda chunk: kernel(la, unshared(chunk, batch_length(chunk))), lanes)(batch)

    return run


def on_devices(kernel: Kernel, devices: tuple[jax.Device, ...], smallest: int) -> Kernel:
    """Give each device an equal share of the batch, provided that a share holds at least `smallest` problems."""

    def run(batch: PyTree) -> PyTree:
        count = batch_length(batch)
        if len(devices) < 2 or count < max(smallest, 2) * len(devices):
            return kernel(batch)
        extra, split = -count % len(devices), PartitionSpec("games")

        def pad(leaf: Array) -> Array:
            return jnp.concatenate([leaf, leaf[:extra]]) if extra and len(leaf) > 1 else leaf

        specs = jax.tree.map(lambda leaf: split if len(leaf) > 1 else PartitionSpec(), batch)
        mesh = Mesh(np.array(devices), ("games",))
        sharded = jax.shard_map(kernel, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
        return jax.tree.map(lambda leaf: leaf[:count], sharded(jax.tree.map(pad, batch)))

    return run


def merge_vmap(kernel: Kernel) -> Kernel:
    """Make `vmap` lengthen the batch. Its own rule would run every branch and wait for the slowest problem."""
    run = jax.custom_batching.custom_vmap(kernel)

    @run.def_vmap
    def rule(size: int, mapped: list[PyTree], batch: PyTree) -> tuple[PyTree, PyTree]:
        batch = jax.tree.map(lambda leaf, is_mapped: leaf if is_mapped else leaf[None], batch, mapped[0])
        shape = size, max(leaf.shape[1] for leaf in jax.tree.leaves(batch))
        if size == 0:
            shapes = jax.eval_shape(kernel, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch))
            results = jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)
        else:
            results = run(jax.tree.map(lambda leaf: flatten_batch(leaf, shape, leaf.ndim - 2), batch))
            if batch_length(results) < math.prod(shape):
                results = jax.tree.map(lambda leaf: jnp.repeat(leaf, size, 0), results)
            results = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return run
