"""Check the arguments of `simulate` that `design_observers` does not share."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jnzs.data.outputs.plant import IdentifiedPlant
from jnzs.data.plant import System
from jnzs.finite_horizon.grid import Times
from jnzs.numerics.matrices import Scalar
from jnzs.observers.design import Observers, SteadyObservers
from jnzs.problem.model import Model
from jnzs.problem.varying import Varying, is_function

Runnable: TypeAlias = System | IdentifiedPlant | Callable[[Scalar], Model]

NO_OPEN_LOOP_NOISE = (
    "Open-loop play with noise is not supported: its signals would not answer the noise, and K would. For many "
    "starts, use jax.vmap over x0. To apply K as feedback, simulate solution.play."
)


def as_system(model: Runnable, start: Scalar, with_drift: bool) -> System | Varying[Model]:
    """The plant in terms of its states."""
    if isinstance(model, IdentifiedPlant):
        return model.state_model(with_drift)
    if not is_function(model):
        return cast(System, model)
    varying = Varying.of("model", cast(Callable[[Scalar], Model], model), start)
    if not isinstance(varying.sample, Model):
        raise TypeError("model is a function of t, so it must return a jnzs.Model, not jnzs.Costs.")
    return varying


def without_report(plant: IdentifiedPlant) -> IdentifiedPlant:
    """The report's text is static, so it would make each plant compile anew."""
    return dataclasses.replace(plant, report=None)  # type: ignore[arg-type]


def check_design(system: System, observers: Observers | SteadyObservers) -> None:
    def sizes(system: System) -> str:
        outputs = system.C if isinstance(system, Model) else system.y
        return f"{system.states} states, inputs {system.inputs} and outputs {tuple(y.shape[-2] for y in outputs or ())}"

    if sizes(system) != sizes(observers.model):
        raise ValueError(f"The observers are for {sizes(observers.model)}, but the system has {sizes(system)}.")


def as_key(key: object) -> PRNGKeyArray:
    """One key, which may be given in the raw form of `jax.random.PRNGKey`."""
    if getattr(key, "dtype", None) == jnp.uint32 and getattr(key, "shape", ())[-1:] == (2,):
        key = jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise ValueError(f"Noise needs a random key, such as key=jax.random.key(0), but key is {key!r}.")
    if key.shape:
        raise ValueError(f"simulate takes one key, but key has shape {key.shape}. For many paths, use jax.vmap.")
    return key


@jax.custom_jvp
def without_derivative(ts: Times) -> Times:
    """ts, refusing a derivative. Equal intervals share one transition, which would make it wrong."""
    return ts


@without_derivative.defjvp
def _refuse_derivative(primals: tuple[Times], tangents: tuple[Times]) -> tuple[Times, Times]:
    raise ValueError("Derivatives of simulate with respect to ts are not supported. Use jax.lax.stop_gradient(ts).")
