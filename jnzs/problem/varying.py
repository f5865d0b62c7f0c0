"""A plant or costs that change with time, as a pytree."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, Shaped

from jnzs.numerics.batching import core_rank, map_leaves
from jnzs.numerics.traced_function import NEEDS_A_VALUE, Operations, TracedFunction
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model

Part = TypeVar("Part", Model, Costs)


class Varying(eqx.Module, Generic[Part]):
    """A function of t that returns a `Model` or `Costs`. The arrays that it closes over are the pytree's leaves.

    As for a `TracedFunction`, `jit` knows it by what it computes, and derivatives reach those arrays.
    """

    constants: tuple[Shaped[Array, " size"], ...] = core_rank(1)  # Flattened. The games of a batch share them.
    member: Int[Array, "*batch"] = core_rank(0)  # Where the function returns a batch, the games meant, counted flat.
    operations: Operations = eqx.field(static=True, kw_only=True)
    time_dtype: np.dtype = eqx.field(static=True, kw_only=True)

    @staticmethod
    def of(name: str, function: Callable[[Array], Part], t: ArrayLike) -> "Varying[Part]":
        """Trace `function`, which a user passed as the argument `name`, for times of the type of t."""
        if isinstance(function, Varying):
            return function

        def checked(t: Array) -> Part:
            value = function(t)
            if not isinstance(value, Model | Costs):
                raise TypeError(
                    f"{name} is a function of t, so it must return a jnzs.Model or jnzs.Costs, not "
                    f"{type(value).__name__}. Data describe a constant plant: pass them as they are."
                )
            return value

        time = jax.ShapeDtypeStruct((), jnp.result_type(t))
        try:
            traced = TracedFunction.trace(checked, time)
        except NEEDS_A_VALUE as error:
            raise TypeError(
                f"{name} is a function of t that JAX cannot trace. Write it with jax.numpy: jnp.sin for np.sin, "
                "jnp.where for if, and jnp.interp or jnp.asarray(table)[index] for a table."
            ) from error
        shape = traced.operations.shapes.batch_shape
        return Varying(
            constants=tuple(map(jnp.ravel, traced.constants)),
            member=jnp.asarray(np.arange(math.prod(shape), dtype=np.int32).reshape(shape)),
            operations=traced.operations,
            time_dtype=time.dtype,
        )

    @property
    def sample(self) -> Part:
        """The function's value with shapes in place of arrays, for its sizes."""
        return self.operations.shapes

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.member.shape

    def __call__(self, t: ArrayLike) -> Part:
        shape = self.sample.batch_shape

        def members(leaf: Shaped[Array, "..."], rank: int) -> Shaped[Array, "..."]:
            own = leaf.shape[leaf.ndim - rank :]
            return leaf if leaf.ndim == rank else jnp.broadcast_to(leaf, shape + own).reshape(-1, *own)[self.member]

        return map_leaves(members, self.operations(self.constants, jnp.asarray(t, self.time_dtype)))


def is_function(value: object) -> bool:
    """python-control's systems are callable too, but are left for `check_problem` to refuse by name."""
    return callable(value) and not hasattr(value, "A")


def at_time(part: Part | Varying[Part], t: ArrayLike) -> Part:
    """The model or the costs at t, whether they vary or not."""
    return part(t) if isinstance(part, Varying) else part


def sample_of(part: Part | Varying[Part]) -> Part:
    """The model or the costs, for their sizes alone."""
    return part.sample if isinstance(part, Varying) else part
