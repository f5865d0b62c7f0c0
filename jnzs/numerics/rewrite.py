"""Replace some of JAX's primitives throughout a function, inside its loops and branches too."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
from jax.extend import core
from jaxtyping import Array, PyTree

Returned = TypeVar("Returned")
Rules: TypeAlias = Mapping[str, Callable[..., Any]]  # By a primitive's name, what takes its operands and parameters.

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def rewrite(function: Callable[..., Returned], rules: Rules) -> Callable[..., Returned]:
    """`function` with `rules` in place of the primitives that they name. Custom derivatives are dropped."""

    def rewritten(*arguments: PyTree) -> Returned:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(_evaluate(rules, program, *jax.tree.leaves(arguments)))

    return rewritten


def _evaluate(rules: Rules, program: core.ClosedJaxpr, *arguments: Array) -> list[Array]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Array]:
        return [variable.val if isinstance(variable, core.Literal) else values[variable] for variable in variables]

    for equation in jaxpr.eqns:
        results = _apply(rules, equation, read(equation.invars))
        values.update(zip(equation.outvars, results if equation.primitive.multiple_results else [results], strict=True))
    return read(jaxpr.outvars)


def _apply(rules: Rules, equation: core.JaxprEqn, operands: list[Array]) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name in rules:
        return rules[name](*operands, **parameters)
    if name in _CALLS:
        return _evaluate(rules, parameters[_CALLS[name]], *operands)

    def inside(value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            return jax.make_jaxpr(functools.partial(_evaluate, rules, value))(*value.in_avals)
        return tuple(map(inside, value)) if type(value) is tuple else value

    if name in ("while", "scan", "cond"):
        parameters = {key: inside(value) for key, value in parameters.items()}
    return equation.primitive.bind(*operands, **parameters)
