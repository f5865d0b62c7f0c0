"""`Data` from sampled logs, and from several `Data` at once."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnzs.data.diagnose import DataWarning, log_warnings
from jnzs.data.matrices import Data, Evidence, Facts
from jnzs.data.sampled.compressed import Compressed, corrected, merge
from jnzs.data.sampled.estimate import estimate, pieces
from jnzs.data.sampled.log import Run, as_log, as_runs, channels
from jnzs.data.sampled.quadrature import sample_time
from jnzs.problem.arrays import as_sample_time, is_traced, warn_of_truncation

_HOLDS = "auto", "held", "linear", "smooth"


def from_samples(t: Any, x: Any, u: Any, y: Any, hold: str | bool, discrete: bool) -> Data:
    if isinstance(hold, bool | np.bool_):
        hold = "held" if hold else "smooth"
    if not isinstance(hold, str) or hold not in _HOLDS:
        raise ValueError(f"hold must be one of {', '.join(map(repr, _HOLDS))}, but it is {hold!r}.")
    if discrete and hold in ("linear", "smooth"):
        raise ValueError(f"A discrete-time plant has nothing between its samples, so hold={hold!r} does not apply.")
    runs = as_runs(t, x, u, y)
    n, inputs, outputs = channels(runs[0])
    complete = all(len(entry) == len(run.t) for run in runs for entry in run.u)
    rule = "discrete" if discrete else "held" if hold == "auto" and not complete else hold
    dt = None
    if discrete:
        if is_traced([run.t for run in runs]):
            raise ValueError("A discrete-time log's t sets the static sample time, so it cannot be traced.")
        clocks = [Run(run.t, run.t[:, None], (run.t[:, None],), ()) for run in runs]
        dt = as_sample_time(sample_time(as_log(clocks, True).h))
    if not jax.config.read("jax_enable_x64") and runs[0].x.dtype == np.float64:
        warn_of_truncation()

    def compute(runs: list[Run]) -> Compressed:
        return estimate(as_log(runs, rule not in ("linear", "smooth")), rule)

    terms = 3 * pieces(sum(len(run.t) for run in runs))
    data = _as_data(_on_host(compute, runs, n, inputs, outputs, terms), inputs, outputs, dt)
    if not is_traced(data):
        for message in log_warnings(data):
            warnings.warn(message, DataWarning, stacklevel=3)
    return data


def pool(parts: Iterable[Data]) -> Data:
    parts = [parts] if isinstance(parts, Data) else list(parts)
    if not parts or not all(isinstance(part, Data) for part in parts):
        raise TypeError("Data.pool takes a list of at least one jnzs.Data.")
    first = parts[0]
    for k, part in enumerate(parts):
        if _channels(part) != _channels(first):
            raise ValueError(
                f"Part {k} has (states, inputs, outputs) = {_channels(part)}, but part 0 has {_channels(first)}."
            )
        if not np.isclose(part.dt or 0, first.dt or 0, rtol=1e-3, atol=0):
            raise ValueError(f"Part {k} has dt = {part.dt}, but part 0 has dt = {first.dt}.")
    if len(parts) == 1:
        return first
    evidence = [part.evidence for part in parts if part.evidence is not None]
    if len(evidence) < len(parts):
        shape = np.broadcast_shapes(*(part.batch_shape for part in parts))

        def side_by_side(*matrices: jax.Array) -> jax.Array:
            return jnp.concatenate([jnp.broadcast_to(x, shape + x.shape[-2:]) for x in matrices], -1)

        delta_x, x, u, y = jax.tree.map(side_by_side, *((p.delta_x, p.x, p.u, p.y) for p in parts))
        return Data(delta_x, x, u, y, first.dt)
    if any(part.batch_shape for part in parts):
        raise ValueError("Data.pool does not take batches of logs. Pool each plant's logs first, or use jax.vmap.")
    n, inputs, outputs = _channels(first)
    terms = sum(len(entry.right) for entry in evidence) // n
    logs = [([part.x, *part.u], list(part.y or ()), part.evidence) for part in parts]
    return _as_data(_on_host(_merge_logs, logs, n, inputs, outputs, terms), inputs, outputs, first.dt)


def _merge_logs(logs: list[Any]) -> Compressed:
    def compressed(signals: list[np.ndarray], outputs: list[np.ndarray], evidence: Any) -> Compressed:
        n, size = evidence.change.shape
        rows = np.vstack(signals).T, evidence.change.T, np.vstack([np.empty((0, size)), *outputs]).T
        stacks = evidence.left.reshape(-1, size, size), evidence.right.reshape(-1, n, n)
        return Compressed(*rows, *stacks, Facts(*evidence.facts[0]))

    return merge([compressed(*log) for log in jax.tree.map(lambda leaf: np.asarray(leaf, float), logs)])


def _on_host(
    compute: Callable[[Any], Compressed],
    given: Any,
    n: int,
    inputs: tuple[int, ...],
    outputs: tuple[int, ...],
    terms: int,
) -> list[Any]:
    """The matrices of the `Data` for `compute(given)`. Under `jit` or `vmap`, the NumPy code is called back."""
    size, dtype = n + sum(inputs), jnp.result_type(float)
    shapes = [(size, size), (size, n), (size, sum(outputs)), (size, n), (terms * size, size), (terms * n, n)]
    shapes.append((1, len(Facts._fields)))

    def matrices(given: Any) -> list[np.ndarray]:
        log = compute(given)
        exact, facts = corrected(log)
        fields = log.z, exact, log.y, log.change, log.left, log.right, facts
        return [np.asarray(x, dtype).reshape(shape) for x, shape in zip(fields, shapes, strict=True)]

    if not is_traced(given):
        return matrices(given)

    @jax.custom_jvp
    def call(given: Any) -> Any:
        results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        return jax.pure_callback(matrices, results, given, vmap_method="sequential")

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError("Derivatives with respect to a log's samples are not supported. Differentiate the Data.")

    return call(given)


def _as_data(matrices: list[Any], inputs: tuple[int, ...], outputs: tuple[int, ...], dt: float | None) -> Data:
    z, exact, y, change, *rest = matrices

    def split(matrix: Any, sizes: tuple[int, ...]) -> list[Any]:
        return [matrix.T[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    x, *u = split(z, (exact.shape[1], *inputs))
    return Data(
        exact.T, x, u, split(y, outputs) or None, dt, evidence=Evidence(*map(jax.device_put, (change.T, *rest)))
    )


def _channels(data: Data) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    return data.states, data.inputs, tuple(y.shape[-2] for y in data.y or ())
