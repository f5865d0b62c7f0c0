"""Standard errors of gains that were found from noisy data."""

import textwrap

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jnzs.data.diagnose import Diagnosis, diagnose
from jnzs.data.matrices import Data, Evidence, Facts
from jnzs.data.plant import column_weights, identify
from jnzs.laned.inverse import inverse
from jnzs.laned.lapack import singly
from jnzs.laned.layout import SINGLE
from jnzs.laned.stacked import as_gains, check_problem, split_gains
from jnzs.nash.solve import solve
from jnzs.problem.arrays import is_traced
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution

_VAGUE = 0.1  # Beyond this relative error, the gains are no longer linear in the noise.
mm = SINGLE.mm


class GainErrors(eqx.Module):
    """What `gain_errors` finds. The 95% interval of a gain is solution.K[i] ± 1.96 K[i].

    Attributes:
        K: per player, the standard error of each entry of its gain. Infinite where there is no estimate.
        relative: the largest ‖standard errors‖ / ‖gain‖ among the players.
        diagnosis: the report on the data, as from `diagnose`.
    """

    K: tuple[Float[Array, "m_i n"], ...]
    relative: Float[Array, ""]
    diagnosis: Diagnosis
    _solved: Bool[Array, ""]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the data or the gains; under `vmap`, those about any member. Not under `jit`."""
        messages, relative, solved = list(self.diagnosis.warnings), np.asarray(self.relative), np.asarray(self._solved)
        if not solved.all():
            messages.append("The gains have no standard errors, because they do not solve the game of these data.")
        if np.any(solved & np.isinf(relative)):
            messages.append(
                "The standard errors are unknown: no data are left over to measure the noise, or two equilibria "
                "merge here. Record for longer."
            )
        if (worst := np.max(relative, where=np.isfinite(relative), initial=0)) > _VAGUE:
            messages.append(
                f"The data cannot support the gains: their standard errors are {worst:.0%} of their size, too large "
                "for the intervals to hold. Excite the plant harder, or record for longer."
            )
        return tuple(messages)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.relative, jax.Array | np.ndarray) or self.relative.ndim:
            return eqx.tree_pformat(self)
        lines = [f"Standard errors of the gains: {100 * self.relative:.2g}% of their size"]
        for i, errors in enumerate(self.K):
            prefix = f"K[{i}] ± "
            text = np.array2string(
                np.asarray(errors), 120, prefix=prefix, threshold=200, formatter={"float_kind": "{:.1e}".format}
            )
            lines.append(prefix + text)
        return "\n".join(lines + [textwrap.fill(f"Warning: {message}", 100) for message in self.warnings])


def gain_errors(data: Data, costs: Costs, solution: Solution | None = None) -> GainErrors:
    """Var K = J Cov[A, B] J', where J is the implicit derivative of the gains with respect to the plant.

    Args:
        data: noisy data. For a log, the covariance is that of `Data.from_samples`. For plain data matrices it
            takes the columns' errors as independent, and leaves out the bias that noise in x causes.
        costs: the players' `Costs`.
        solution: the equilibrium in question; by default `solve(data, costs)`.

    Works under `jit` and `vmap`.
    """
    if not isinstance(data, Data):
        raise TypeError(f"gain_errors takes a jnzs.Data, not {type(data).__name__}: only data have noise.")
    if shape := check_problem(data, costs):
        raise ValueError(f"gain_errors takes one game, but the inputs have batch shape {shape}. Use jax.vmap.")
    if solution is None:
        solution = solve(data, costs)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be what jnzs.solve returns, not {type(solution).__name__}.")
    gains, fit = as_gains("solution.K", solution.K, data), identify(data)
    plant = Model(fit.model.A, fit.model.B, dt=data.dt)
    slopes, solved = _slopes(plant, costs, gains)
    return _propagate(data, plant, gains, slopes, solved & solution.success & (fit.code == 0))


@jax.jit
def _slopes(model: Model, costs: Costs, gains: tuple[Array, ...]) -> tuple[Array, Array]:
    """∂K/∂[A, B], and whether these gains solve the game. Compiled apart, to serve data of any size."""

    def equilibrium(model: Model) -> tuple[Array, Solution]:
        found = solve(model, costs, K0=gains, throw=False)
        return jnp.concatenate(found.K).ravel(), found

    slopes, found = jax.jacrev(equilibrium, has_aux=True)(model)
    stacked = jnp.concatenate(gains)
    same = jnp.linalg.norm(jnp.concatenate(found.K) - stacked) <= 1e-3 * jnp.linalg.norm(stacked)
    return jnp.concatenate([slopes.A, *slopes.B], -1), found.success & same


@jax.jit
def _propagate(data: Data, model: Model, gains: tuple[Array, ...], slopes: Array, solved: Array) -> GainErrors:
    n, evidence, plant = data.states, data.evidence, jnp.concatenate([model.A, *model.B], 1)
    z = jnp.concatenate([data.x, *data.u]).astype(plant.dtype)
    weights = column_weights(SINGLE, z) if evidence is None else jnp.ones_like(z[:1])
    basis, influence = singly(_factorise, z * weights)
    spare = evidence is not None or z.shape[1] > len(z)

    if evidence is None:
        drift = plant if data.dt is None else plant - jnp.eye(n, len(z), dtype=plant.dtype)
        # A column pulls the fit towards itself, which shrinks its own residual.
        residual = (data.delta_x - mm(drift, z)) * weights / jnp.sqrt(jnp.maximum(1 - (basis**2).sum(1), 1e-6))
        variance = (jnp.einsum("gik,ij,kj->gj", slopes, residual, influence) ** 2).sum(1)
    else:
        variance = _log_variance(evidence, slopes, influence)

    errors = jnp.where(solved & spare & jnp.isfinite(variance), jnp.sqrt(variance), jnp.inf).reshape(-1, n)
    K = split_gains(errors, data.inputs)
    sizes = jnp.array([[jnp.linalg.norm(x) for x in pair] for pair in zip(K, gains, strict=True)])
    relative = jnp.where(sizes[:, 0] > 0, sizes[:, 0] / sizes[:, 1], 0).max()
    return GainErrors(K, relative, diagnose(data), solved)


def _factorise(z: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the rows of z, as columns, and (zz')⁻¹z, which is zero if z has too few columns."""
    basis, triangle = jnp.linalg.qr(z.T)
    return basis, jax.scipy.linalg.solve_triangular(triangle, basis.T) if z.shape[1] >= len(z) else jnp.zeros_like(z)


def _log_variance(evidence: Evidence, slopes: Array, influence: Array) -> Array:
    n, size = evidence.change.shape
    step = Facts(*evidence.facts[0]).step
    pull = jax.vjp(lambda fit: _lift(fit, step), mm(evidence.change, influence.T).astype(slopes.dtype))[1]
    slopes = mm(jax.vmap(pull)(slopes)[0], influence)
    left, right = evidence.left.reshape(-1, size, size), evidence.right.reshape(-1, n, n)
    terms = jnp.einsum("gia,tab,tij,gjb->tg", slopes, left, right, slopes)
    # Neighbouring windows' terms are negative, and sampling error must not let them cancel a window's own.
    return jnp.maximum(terms.sum(0), 0.01 * jnp.abs(terms).max(0))


def _lift(fit: Array, step: Array) -> Array:
    """`jnzs.data.quadrature.lift` in a form that JAX differentiates: artanh(X) / X = ∫₀¹ (I − s²X²)⁻¹ ds."""
    half = fit[:, : len(fit)] * step.astype(fit.dtype) / 2
    nodes, weights = (x[16:, None, None].astype(fit.dtype) for x in np.polynomial.legendre.leggauss(32))
    resolvents = jax.vmap(lambda x: inverse(SINGLE, x))(jnp.eye(len(fit), dtype=fit.dtype) - nodes**2 * mm(half, half))
    return mm((weights * resolvents).sum(0), fit)
