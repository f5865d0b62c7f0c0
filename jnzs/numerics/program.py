"""A user's function as a pytree, whose leaves are the arrays that it closes over."""

from collections.abc import Callable, Hashable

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


class _Operations:
    """A jaxpr that equals any other which computes the same."""

    def __init__(self, jaxpr: core.Jaxpr, shapes: PyTree[jax.ShapeDtypeStruct]) -> None:
        self.jaxpr = jaxpr
        self.shapes = shapes
        self._key = _program_key(jaxpr), jax.tree.structure(shapes)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self._key == other._key

    def __repr__(self) -> str:
        return "<a traced function>"


class Program(eqx.Module):
    """A traced function of arrays.

    `jit` knows a function by its identity, so it would miss a change of a variable that the function reads, and would
    compile again for each lambda. It knows a `Program` by what it computes, and derivatives reach its constants.
    """

    constants: tuple[Shaped[Array, "..."], ...]
    operations: _Operations = eqx.field(static=True)

    @staticmethod
    def trace(function: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct) -> "Program":
        # The fresh lambda keeps JAX from reusing an earlier trace of `function`.
        traced, shapes = jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*arguments)
        return Program(constants=tuple(map(jnp.asarray, traced.consts)), operations=_Operations(traced.jaxpr, shapes))

    @property
    def shapes(self) -> PyTree[jax.ShapeDtypeStruct]:
        """The function's value, with shapes in place of arrays."""
        return self.operations.shapes

    def __call__(self, *arguments: ArrayLike) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), map(jnp.asarray, leaves))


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
