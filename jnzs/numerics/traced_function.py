"""A user's function as a pytree, whose leaves are the arrays that it closes over."""

from collections.abc import Callable, Hashable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util
from jaxtyping import Array, ArrayLike, PyTree, Shaped

# What JAX raises when a function uses NumPy, `if` or a list on a traced value.
NEEDS_A_VALUE = (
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


class Operations:
    """A jaxpr that equals any other which computes the same."""

    def __init__(self, traced: core.ClosedJaxpr, shapes: PyTree[jax.ShapeDtypeStruct]) -> None:
        self.jaxpr: core.Jaxpr = traced.jaxpr
        self.shapes = shapes
        self._constant_shapes = [np.shape(constant) for constant in traced.consts]
        self._key = _program_key(traced.jaxpr), jax.tree.structure(shapes)
        self._hash = hash(self._key)

    @property
    def is_elementary(self) -> bool:
        """Whether these are plain arithmetic and indexing, and so may be compiled into another function's kernel."""
        return set(_primitives(self.jaxpr)) <= set(_ELEMENTARY.split())

    def __call__(self, constants: Sequence[Shaped[Array, "..."]], *arguments: ArrayLike) -> PyTree:
        """The function's value. Its constants may be given flattened."""
        shaped = map(jnp.reshape, constants, self._constant_shapes)
        leaves = jax.core.eval_jaxpr(self.jaxpr, list(shaped), *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), map(jnp.asarray, leaves))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operations) and self._key == other._key

    def __repr__(self) -> str:
        return "<a traced function>"


class TracedFunction(eqx.Module):
    """A traced function of arrays.

    `jit` knows a function by its identity, so it would miss a change of a variable that the function reads, and would
    compile again for each lambda. It knows this by what it computes, and derivatives reach its constants.
    """

    constants: tuple[Shaped[Array, "..."], ...]
    operations: Operations = eqx.field(static=True)

    @staticmethod
    def trace(function: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct) -> "TracedFunction":
        # The fresh lambda keeps JAX from reusing an earlier trace of `function`.
        traced, shapes = jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*arguments)
        return TracedFunction(constants=tuple(map(jnp.asarray, traced.consts)), operations=Operations(traced, shapes))

    def __call__(self, *arguments: ArrayLike) -> PyTree:
        return self.operations(self.constants, *arguments)


def _primitives(jaxpr: core.Jaxpr) -> Iterator[str]:
    """The names of the operations, with those within calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def _program_key(jaxpr: core.Jaxpr) -> Hashable:
    """The operations, with each variable replaced by its place in the order of definition."""
    defined = [*jaxpr.constvars, *jaxpr.invars, *(result for equation in jaxpr.eqns for result in equation.outvars)]
    places = {variable: place for place, variable in enumerate(defined)}

    def names(variables: list[core.Var | core.Literal]) -> Hashable:
        return tuple((v.aval, _array_key(v.val)) if isinstance(v, core.Literal) else places[v] for v in variables)

    steps = tuple((each.primitive, names(each.invars), _key(sorted(each.params.items()))) for each in jaxpr.eqns)
    return tuple(variable.aval for variable in defined), steps, names(jaxpr.outvars)


def _key(parameter: object) -> Hashable:
    if isinstance(parameter, core.ClosedJaxpr):
        return _program_key(parameter.jaxpr), tuple(map(_array_key, parameter.consts))
    if isinstance(parameter, core.Jaxpr):
        return _program_key(parameter)
    if isinstance(parameter, tuple | list):
        return tuple(map(_key, parameter))
    if isinstance(parameter, linear_util.WrappedFun):  # A custom derivative rule, which each trace wraps anew.
        return parameter.debug_info.func_src_info
    if isinstance(parameter, np.ndarray | jax.Array):
        return _array_key(parameter)
    return parameter if isinstance(parameter, Hashable) else repr(parameter)


def _array_key(array: ArrayLike) -> Hashable:
    is_random_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    numbers = np.asarray(jax.random.key_data(array) if is_random_key else array)
    return numbers.shape, numbers.dtype, numbers.tobytes()
