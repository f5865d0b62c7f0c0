"""The plant that data matrices describe."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jnzs.data.fit import Columns, RoundingError, fit_columns
from jnzs.data.matrices import Data
from jnzs.numerics.batching import map_batch
from jnzs.numerics.precision import full_precision
from jnzs.problem.model import Model
from jnzs.problem.status import Code

System: TypeAlias = Model | Data


class FittedPlant(NamedTuple):
    """The least-squares plant. Where `code` is not SUCCESS, the fitted coefficients and their derivatives are zero."""

    model: Model
    code: Code
    rank: Int[Array, "*batch"]
    condition: Float[Array, "*batch"]
    misfit: Float[Array, "*batch"]  # The relative residual of delta_x, as a root mean square over the states.
    rounding: RoundingError


def as_model(system: System, with_drift: bool = False) -> tuple[Model, Code]:
    """The model of either kind of system, and a `Status` code for each plant.

    A `Model` keeps its own drift. The operating point of a log becomes a drift, in the log's units, only if
    `with_drift` is set; otherwise the model describes deviations from that point.
    """
    require_system(system)
    if isinstance(system, Model):
        return system, jnp.zeros((), jnp.int32)
    fitted = fit_plant(system, with_drift)
    return fitted.model, fitted.code


def require_system(system: object) -> None:
    if not isinstance(system, Model | Data):
        raise TypeError(f"The system must be a jnzs.Model or jnzs.Data, not {type(system).__name__}.")


def fit_plant(data: Data, with_drift: bool = False) -> FittedPlant:
    """[A, B] = Δx [x; u]⁺ and C = y x⁺, for each plant of a batch.

    This is what the data-based method computes when Γ has least norm.
    """
    # The rest of a log's evidence stays outside, so that all data of one size share the compiled fit.
    columns = Columns(delta_x=data.delta_x, x=data.x, u=data.u, y=data.y or ())
    return _fit_plant(columns, data.drift if with_drift else None, data.batch_shape, data.dt)


@functools.partial(jax.jit, static_argnums=(2, 3))
@full_precision
def _fit_plant(
    columns: Columns, drift: Float[Array, "*batch n"] | None, shape: tuple[int, ...], dt: float | None
) -> FittedPlant:
    fit = map_batch(fit_columns, shape, columns) if shape else fit_columns(columns)
    n = columns.x.shape[-2]
    A, *B = jnp.split(fit.coefficients[..., :n, :], np.cumsum([n, *(u.shape[-2] for u in columns.u[:-1])]), -1)
    if dt is not None:
        A = A + jnp.eye(n, dtype=A.dtype)
    C = None
    if columns.y:
        C = jnp.split(fit.coefficients[..., n:, :n], np.cumsum([y.shape[-2] for y in columns.y[:-1]], dtype=int), -2)
    return FittedPlant(
        model=Model(A, B, C, dt, drift),
        code=fit.code,
        rank=fit.rank,
        condition=fit.condition,
        misfit=fit.misfit,
        rounding=fit.rounding,
    )


# The names below serve nash/ and game/explain.py until those have moved to the ones above.
Blur = RoundingError


def identify(data: Data, devices: tuple[jax.Device, ...] = ()) -> FittedPlant:
    return fit_plant(data)


def column_weights(la, regressors):  # type: ignore[no-untyped-def]
    from jnzs.data.fit import column_weights

    moved = jnp.moveaxis(regressors, (la.row, la.col), (-2, -1))
    return jnp.moveaxis(column_weights(moved), (-2, -1), (la.row, la.col))
