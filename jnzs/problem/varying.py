"""A plant or costs that change with time, as a pytree."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, Int, Shaped

from jnzs.numerics.batching import core_rank, map_leaves
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model

Part = TypeVar("Part", Model, Costs)

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


# What XLA compiles itself, as opposed to what it hands to a library or to the host.
_ELEMENTARY = """
    abs add and atan atan2 broadcast_in_dim ceil clamp concatenate cond convert_element_type copy cos cosh div
    device_put dot_general dynamic_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log
    log1p logistic lt lt_to max min mul ne neg not or pad pow reduce_max reduce_min reduce_sum rem reshape round rsqrt
    scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
"""


class _Program(Generic[Part]):
    """A traced function of t, without the arrays that it closes over. Equal programs share a compilation."""

    def __init__(self, traced: core.ClosedJaxpr, sample: Part) -> None:
        self.jaxpr: core.Jaxpr = traced.jaxpr
        self.sample: Part = sample
        programs: list[core.ClosedJaxpr] = list(_nested(traced))
        equations = [equation for program in programs for equation in program.eqns]
        self.is_elementary = {equation.primitive.name for equation in equations} <= set(_ELEMENTARY.split())

        # The text may round the numbers within a program, or leave them out.
        numbers = [number for program in programs for number in _literals(program)]
        numbers += [number for program in programs[1:] for number in program.consts]
        digest = hashlib.sha256(b"".join([str(self.jaxpr).encode(), *map(_as_bytes, numbers)])).digest()
        # JAX may keep a whole function behind one primitive, which only the primitive's own equality can tell apart.
        opaque = tuple(tuple(e.params.values()) for e in equations if e.primitive.name == "call_hi_primitive")
        self._key = digest, jax.tree.structure(sample), opaque

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"<{type(self.sample).__name__} as a function of t>"


class Varying(eqx.Module, Generic[Part]):
    """A function of t that returns a `Model` or `Costs`. The arrays that it closes over are the pytree's leaves.

    `jit` knows a function by its identity, so it would miss a change of a variable that the function reads, and
    would compile again for each lambda. This knows it by what it computes.
    """

    constants: tuple[Shaped[Array, " size"], ...] = core_rank(1)  # Flattened. The games of a batch share them.
    member: Int[Array, "*batch"] = core_rank(0)  # Where the function returns a batch, the games meant, counted flat.
    program: _Program[Part] = eqx.field(static=True, kw_only=True)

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

        try:
            traced, sample = jax.make_jaxpr(checked, return_shape=True)(jax.ShapeDtypeStruct((), jnp.result_type(t)))
        except _NEEDS_A_VALUE as error:
            raise TypeError(
                f"{name} is a function of t that JAX cannot trace. Write it with jax.numpy: jnp.sin for np.sin, "
                "jnp.where for if, and jnp.interp or jnp.asarray(table)[index] for a table."
            ) from error
        shape = sample.batch_shape
        return Varying(
            constants=tuple(jnp.ravel(jnp.asarray(array)) for array in traced.consts),
            member=jnp.asarray(np.arange(math.prod(shape), dtype=np.int32).reshape(shape)),
            program=_Program(traced, sample),
        )

    @property
    def sample(self) -> Part:
        """The function's value with shapes in place of arrays, for its sizes."""
        return self.program.sample

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.member.shape

    @property
    def is_elementary(self) -> bool:
        """Whether the function is plain arithmetic and indexing, and so may be compiled into another's kernel."""
        return self.program.is_elementary

    def __call__(self, t: ArrayLike) -> Part:
        jaxpr, shape = self.program.jaxpr, self.sample.batch_shape
        constants = [flat.reshape(var.aval.shape) for flat, var in zip(self.constants, jaxpr.constvars, strict=True)]
        leaves = jax.core.eval_jaxpr(jaxpr, constants, jnp.asarray(t, jaxpr.invars[0].aval.dtype))

        def members(leaf: Shaped[Array, "..."], rank: int) -> Shaped[Array, "..."]:
            own = leaf.shape[leaf.ndim - rank :]
            return leaf if leaf.ndim == rank else jnp.broadcast_to(leaf, shape + own).reshape(-1, *own)[self.member]

        return map_leaves(members, jax.tree.unflatten(jax.tree.structure(self.sample), map(jnp.asarray, leaves)))


def at_time(part: Part | Varying[Part], t: ArrayLike) -> Part:
    """The model or the costs at t, whether they vary or not."""
    return part(t) if isinstance(part, Varying) else part


def sample_of(part: Part | Varying[Part]) -> Part:
    """The model or the costs, for their sizes alone."""
    return part.sample if isinstance(part, Varying) else part


def _nested(program: core.ClosedJaxpr) -> Iterator[core.ClosedJaxpr]:
    """The program, and those of its calls, loops and branches."""
    yield program
    for parameter in jax.tree.leaves([equation.params for equation in program.eqns]):
        if isinstance(parameter, core.ClosedJaxpr):
            yield from _nested(parameter)
        elif isinstance(parameter, core.Jaxpr):
            yield from _nested(core.ClosedJaxpr(parameter, ()))


def _literals(program: core.ClosedJaxpr) -> list[ArrayLike]:
    variables = [*program.jaxpr.outvars, *(variable for equation in program.eqns for variable in equation.invars)]
    return [variable.val for variable in variables if isinstance(variable, core.Literal)]


def _as_bytes(array: ArrayLike) -> bytes:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()
