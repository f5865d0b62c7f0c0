"""Compile a function of small matrices as one CPU kernel."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from jnzs.numerics.execution.lane_rules import Value
from jnzs.numerics.execution.lanes import Lanes, evaluate
from jnzs.numerics.precision import full_precision

Returned = TypeVar("Returned")


def as_one_kernel(function: Callable[..., Returned]) -> Callable[..., Returned]:
    """`function`, compiled for a CPU as a single kernel with all its loops inside. Other devices run it as it is.

    XLA launches a kernel per operation, and a launch costs more than a product of small matrices. This pays for
    matrices of up to 16 rows. The function must not call LAPACK or the host, and is not differentiated.
    """
    function = full_precision(function)

    def without_libraries(*arguments: PyTree) -> Returned:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(evaluate(Lanes(width=1), program, jax.tree.leaves(arguments)))

    def on_cpu(*arguments: PyTree) -> Returned:
        return call_as_one_kernel(without_libraries, *arguments)

    return lambda *arguments: jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=function)


def call_as_one_kernel(function: Callable[..., Returned], *arguments: PyTree) -> Returned:
    """Ask XLA's CPU compiler for one kernel. The function must hold no `dot_general`; see `lanes.evaluate`."""
    # Without these attributes, those below would reach the calls within, and XLA aborts on a kernel inside a kernel.
    with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    values = [*program.consts, *jax.tree.leaves(arguments)]
    is_operand = [isinstance(value, jax.core.Tracer) and value.size > 0 for value in values]

    def kernel(*operands: Value) -> tuple[Sequence[Value], Value]:
        given = iter(operands)
        filled = [next(given) if flag else _constant(x) for x, flag in zip(values, is_operand, strict=True)]
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            results = jax.core.eval_jaxpr(program.jaxpr, filled[: len(program.consts)], *filled[len(program.consts) :])
            # jaxlib 0.10 aborts on a kernel with an operand that it never reads, so this reads them all.
            return results, sum(x.ravel()[0].astype(jnp.float32) for x in operands)

    # These attributes of XLA are undocumented. Were they ignored, the answer would be the same, only slower.
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(kernel)(*(value for value, flag in zip(values, is_operand, strict=True) if flag))
    return jax.tree.structure(shapes).unflatten(jax.lax.optimization_barrier(results)[0])


def _constant(value: Value) -> Value:
    return jnp.zeros_like(value) if isinstance(value, jax.core.Tracer) else value
