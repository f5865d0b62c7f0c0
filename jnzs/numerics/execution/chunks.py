"""Run a program outside `jit`, where Python can look at the results.

The problems go through in chunks of a fixed length, so a batch of another length compiles nothing anew. The further
attempts are compiled only once a problem needs them. On a CPU, the chunks run side by side on its cores.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jnzs.numerics.batching import flatten_leaf
from jnzs.numerics.execution.plans import ACCELERATOR, CPU, LANES, Batch, Plan, plan_for
from jnzs.numerics.execution.program import Program, footprint

Index: TypeAlias = Int[np.ndarray, " problems"]

_GROWTH = 8  # The ratio between the lengths of an accelerator's chunks. A CPU skips the padding, and needs only one.
_SHORTEST = 64
_ALIGNMENT = 64  # Bytes.
# One small problem takes far longer to compile than to solve, so it is compiled in haste.
_IN_HASTE = {"xla_backend_optimization_level": 0}


def run_in_chunks(program: Program, shape: tuple[int, ...], leaves: Batch, devices: Sequence[jax.Device]) -> Batch:
    """The results for problems whose batch axes broadcast to `shape`, on `devices` or else where the problems are."""
    home = (
        devices[0]
        if devices
        else next((next(iter(x.devices())) for x in leaves if getattr(x, "committed", False)), None)
    )
    platform = (home or _default_device()).platform
    plan = plan_for(platform)
    if math.prod(shape) == 1:
        return _run_one(program, plan, shape, jax.device_put(leaves, home) if devices else leaves)
    batch: _HostBatch | _DeviceBatch
    if plan is CPU:
        batch = _HostBatch(program, shape, leaves, home, workers=len(devices) or _cores())
    else:
        batch = _DeviceBatch(
            program, shape, leaves, devices or ([home] if home else jax.local_devices(backend=platform))
        )
    batch.advance(np.arange(math.prod(shape)), again=False)
    if program.has_attempts:
        batch.advance(np.flatnonzero(program.unfinished(batch.state)), again=True)
    return jax.device_put([x.reshape(shape + x.shape[1:]) for x in batch.state], home)


def _run_one(program: Program, plan: Plan, shape: tuple[int, ...], leaves: Batch) -> Batch:
    state = _kernel_for_one(program, plan, shape, again=False)(leaves)
    if program.has_attempts and np.asarray(program.unfinished(state)).any():
        state = _kernel_for_one(program, plan, shape, again=True)(leaves, state)
    return state


@functools.lru_cache(maxsize=256)
def _kernel_for_one(program: Program, plan: Plan, shape: tuple[int, ...], again: bool) -> Callable[..., Batch]:
    def kernel(leaves: Batch, state: Batch | None = None) -> Batch:
        problem = [x.reshape(1, *core.shape) for x, core in zip(leaves, program.arguments, strict=True)]
        if state is None:
            state = plan.first_pass(program, problem, 1)
        else:
            state = plan.attempts(program, problem, [x.reshape(1, *x.shape[len(shape) :]) for x in state])
        return [x.reshape(shape + x.shape[1:]) for x in state]

    small = plan is CPU and not footprint(program.again if again else program.first).calls_library
    return jax.jit(kernel, compiler_options=_IN_HASTE if small else None)


@functools.lru_cache(maxsize=256)
def _kernel(program: Program, plan: Plan, again: bool) -> jax.stages.Wrapped:
    """From a chunk of problems, their states if it goes `again`, and how many of them are real, to their states."""

    def first_pass(problems: Batch, count: jax.Array) -> Batch:
        return plan.first_pass(program, problems, count)

    def attempts(chunk: Batch, count: jax.Array) -> Batch:
        problems, state = chunk[: len(program.arguments)], chunk[len(program.arguments) :]
        flag = program.unfinished(state)
        real = jnp.arange(len(flag)) < count
        return plan.attempts(program, problems, [x & real if x is flag else x for x in state])

    return jax.jit(attempts if again else first_pass)


class _HostBatch:
    """A batch in main memory, which NumPy cuts into chunks without compiling anything."""

    def __init__(
        self, program: Program, shape: tuple[int, ...], leaves: Batch, device: jax.Device | None, workers: int
    ) -> None:
        pairs = zip(leaves, program.arguments, strict=True)
        self.problems = [flatten_leaf(np.asarray(x), core.ndim, shape) for x, core in pairs]
        self.state = [_aligned_empty((math.prod(shape), *core.shape), core.dtype) for core in program.results]
        self._program = program
        self._device = device
        self._workers = workers

    def advance(self, index: Index, again: bool) -> None:
        if not len(index):
            return
        length = CPU.block_length(self._program, 0 if again else len(index))
        sources = self.problems + (self.state if again else [])
        kernel, x64 = _compiled(self._program, again, length, self._device), jax.config.read("jax_enable_x64")
        # Shorter chunks keep all the cores busy on a short batch too.
        share = min(length, -(-len(index) // self._workers))
        parts = [index[start : start + share] for start in range(0, len(index), share)]

        def solve(part: Index) -> None:
            with jax.enable_x64(x64):  # JAX's settings belong to a thread.
                results = kernel([_cut(x, part, length) for x in sources], np.int32(len(part)))
            rows = slice(part[0], part[-1] + 1) if _is_range(part) else part
            for whole, result in zip(self.state, results, strict=True):
                whole[rows] = np.asarray(result)[: len(part)]

        _in_parallel(solve, parts, self._workers)


def _cut(x: np.ndarray, rows: Index, length: int) -> np.ndarray:
    """`length` problems that begin with these rows; without a copy if they lie side by side."""
    if _is_range(rows) and rows[0] + length <= len(x):
        return x[rows[0] : rows[0] + length]
    chunk, filled = _aligned_empty((length, *x.shape[1:]), x.dtype), min(_round_up(len(rows), LANES), length)
    x.take(np.resize(rows, filled), 0, chunk[:filled], mode="clip")
    return chunk


def _is_range(rows: Index) -> bool:
    return rows[-1] - rows[0] + 1 == len(rows)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array whose memory JAX can use as it is."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _in_parallel(function: Callable[[Index], None], parts: list[Index], workers: int) -> None:
    if workers == 1 or len(parts) == 1:
        for part in parts:
            function(part)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(function, parts))
    finally:
        pool.shutdown(cancel_futures=True)  # An interrupt must not wait for the whole batch.


@functools.lru_cache(maxsize=256)
def _compiled(program: Program, again: bool, length: int, device: jax.Device | None) -> Callable[..., Batch]:
    place = None if device is None else jax.sharding.SingleDeviceSharding(device)
    cores = program.arguments + (program.results if again else [])
    chunk = [jax.ShapeDtypeStruct((length, *core.shape), core.dtype, sharding=place) for core in cores]
    return _kernel(program, CPU, again).lower(chunk, np.int32(0)).compile()


class _DeviceBatch:
    """A batch in an accelerator's memory. Its chunks go to the devices in turn."""

    def __init__(self, program: Program, shape: tuple[int, ...], leaves: Batch, devices: Sequence[jax.Device]) -> None:
        pairs = zip(jax.device_put(leaves, devices[0]), program.arguments, strict=True)
        self.problems = [flatten_leaf(x, core.ndim, shape) for x, core in pairs]
        self.state = [jnp.zeros((math.prod(shape), *x.shape), x.dtype, device=devices[0]) for x in program.results]
        self._program = program
        self._devices = devices

    def advance(self, index: Index, again: bool) -> None:
        if not len(index):
            return
        home = self._devices[0]
        length, share = _SHORTEST, -(-len(index) // len(self._devices))
        while length < share:
            length *= _GROWTH
        length = min(length, ACCELERATOR.block_length(self._program, len(index)))
        parts = np.array_split(index, -(-len(index) // min(length, share)))
        for first in range(0, len(parts), len(self._devices)):
            running = []
            for part, device in zip(parts[first:], self._devices, strict=False):
                rows = np.resize(part, length)
                chunk = jax.device_put(_take(self.problems + (self.state if again else []), rows), device)
                running.append((part, _kernel(self._program, ACCELERATOR, again)(chunk, np.int32(len(part)))))
            for part, results in running:
                beyond = np.full(length - len(part), len(self.state[0]))
                self.state = _put(self.state, np.concatenate([part, beyond]), jax.device_put(results, home))


@jax.jit
def _take(batch: Batch, rows: Index) -> Batch:
    return [jnp.take(x, rows, 0, mode="clip") for x in batch]


@functools.partial(jax.jit, donate_argnums=0)
def _put(batch: Batch, rows: Index, chunk: Batch) -> Batch:
    return [whole.at[rows].set(part, mode="drop") for whole, part in zip(batch, chunk, strict=True)]


def _default_device() -> jax.Device:
    """Where JAX puts new arrays. `jax.default_backend()` would ignore `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
