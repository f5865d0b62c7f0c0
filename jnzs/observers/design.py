"""Design each player's observer: `design_observers`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.data.plant import System, as_model
from jnzs.numerics import march
from jnzs.observers import checks
from jnzs.observers.scheme import Moments, Scheme, tolerance
from jnzs.problem.arrays import is_traced, require_count
from jnzs.problem.model import Model
from jnzs.problem.noise import Noise, noise_faults
from jnzs.problem.solution import Solution
from jnzs.problem.times import as_times


class SteadyObservers(eqx.Module):
    """Observers with the constant gains to which `Observers` settle. `simulate` takes either kind.

    Attributes:
        M, F, L: as in `Observers`, without the time axis.
        cost_rate: per player, its expected cost per unit of time, before any discount.
        model, solution, noise: what they were designed for.
    """

    M: Float[Array, "size size"]
    F: tuple[Float[Array, "n n"], ...]
    L: tuple[Float[Array, "n p_i"], ...]
    cost_rate: tuple[Float[Array, ""], ...]
    model: Model
    solution: Solution
    noise: Noise

    def __repr__(self) -> str:
        if not is_printable(self, self.M, 2):
            return eqx.tree_pformat(self)
        head = f"Steady observers (players: {len(self.F)}, states: {self.model.states})"
        return f"{head}\nExpected cost per unit of time: {listed(self.cost_rate)}\n{_errors(self.M, self.model)}"


class Observers(eqx.Module):
    """dx̂_i/dt = F[i] x̂_i + B_i u_i + L[i] (y_i − C_i x̂_i) with u_i = −K_i x̂_i, from x̂_i = noise.mean.

    Attributes:
        t: the times of the entries below.
        M: E[zz'] for z = (x, x − x̂_1, …, x − x̂_N).
        F, L: per player, its observer's matrices.
        cost: per player, its expected cost from t[0] to t[-1].
        model, solution, noise: what they were designed for; `model` is identified if the system was `Data`.
    """

    t: Float[Array, " time"]
    M: Float[Array, "time size size"]
    F: tuple[Float[Array, "time n n"], ...]
    L: tuple[Float[Array, "time n p_i"], ...]
    cost: tuple[Float[Array, ""], ...]
    model: Model
    solution: Solution
    noise: Noise
    _last: Moments

    @property
    def error_covariance(self) -> tuple[Float[Array, "time n n"], ...]:
        """Per player, the covariance M_ii of its estimation error."""
        n = self.model.states
        return tuple(self.M[..., k : k + n, k : k + n] for k in range(n, self.M.shape[-1], n))

    def steady(
        self, *, max_steps: int = march.MAX_STEPS, adjoint: diffrax.AbstractAdjoint | None = None
    ) -> SteadyObservers:
        """Integrate on from t[-1] until M settles. Raises `SolveError` if it does not."""
        check_single("steady", self)
        steady, faults = _settle(self, as_stepping(max_steps, adjoint))
        return faults.check(steady)

    def __repr__(self) -> str:
        if not is_printable(self, self.M, 3):
            return eqx.tree_pformat(self)
        size = f"players: {len(self.F)}, states: {self.model.states}, times: {len(self.t)}"
        return (
            f"Observers ({size}) from t = {self.t[0]:g} to {self.t[-1]:g}\n"
            f"Expected cost: {listed(self.cost)}\n{_errors(self.M[-1], self.model)} at the end"
        )


def design_observers(
    system: System,
    solution: Solution,
    noise: Noise,
    ts: Any,
    *,
    max_steps: int = march.MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Observers:
    """Integrate dM/dt = Ā M + M Ā' + B̄ W̄ B̄', which gives each player's observer and expected cost.

    Args:
        system: a continuous-time `Model` with `C`, or `Data` with `y`.
        solution: the gains that the players apply to their estimates.
        noise: the `Noise`, whose `mean` and `covariance` describe the state at ts[0].
        ts: the increasing times at which to report. They affect neither the accuracy here nor that of `simulate`.
        max_steps: the most integration steps between two times.
        adjoint: how Diffrax differentiates. The default is reverse mode; `diffrax.ForwardMode()` allows `jacfwd`.

    Works under `jit`, `vmap` and `grad`. Bad values and a failed integration raise `SolveError`.
    """
    checks.check_solution("design_observers", system, solution)
    checks.check_sensors(system, solution, noise)
    observers, faults = _design(system, solution, noise, as_times(ts), as_stepping(max_steps, adjoint))
    return faults.check(observers)


def as_stepping(max_steps: int, adjoint: diffrax.AbstractAdjoint | None) -> march.Stepping:
    require_count("max_steps", max_steps, 1)
    return march.Stepping(max_steps, adjoint)


def check_single(caller: str, observers: Observers | SteadyObservers) -> None:
    if not isinstance(observers, Observers | SteadyObservers):
        raise TypeError(f"{caller} needs the result of jnzs.design_observers, not {type(observers).__name__}.")
    if shape := observers.model.batch_shape:
        raise ValueError(f"{caller} takes one design, but the observers have batch shape {shape}. Use jax.vmap.")


def scheme_of(observers: Observers | SteadyObservers) -> Scheme:
    return Scheme(observers.model, observers.solution.costs, observers.solution.K, observers.noise)


def is_printable(tree: Any, leaf: Any, rank: int) -> bool:
    """Whether a result holds the numbers of one game, and not tracers, a batch or `vmap` axes."""
    return not is_traced(tree) and isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.ndim == rank


def listed(numbers: Any) -> str:
    return ", ".join(f"{float(x):.6g}" for x in numbers)


def _errors(M: Array, model: Model) -> str:
    variances = np.abs(np.diag(M)).reshape(-1, model.states)[1:]
    return f"Root mean square estimation error: {listed(np.sqrt(variances.sum(1)))}"


class _WithCost(eqx.Module):
    """The equation for M, and beside it the cost since the last node."""

    scheme: Scheme
    weight: Array

    def cost_rate(self, moments: Moments) -> Array:
        return jnp.sum(self.weight * moments.full(), (1, 2))

    def rate(self, t: Array, y: tuple[Moments, Array]) -> tuple[Moments, Array]:
        scheme, moments = self.scheme, y[0]
        cost = jnp.exp(-scheme.plant.discount * t) * self.cost_rate(moments)
        return scheme.change(moments, scheme.gains(moments)), cost

    def error(self, change: tuple[Moments, Array], y: tuple[Moments, Array]) -> Array:
        scheme, tiny = self.scheme, jnp.finfo(y[1].dtype).tiny
        # M may hardly move while the discount does, so the cost has an error of its own.
        usual = jnp.sum(jnp.abs(self.weight * y[0].full()), (1, 2)) / (scheme.plant_rate + abs(scheme.plant.discount))
        return jnp.maximum(scheme.error(change[0], y[0]), jnp.max(abs(change[1]) / (abs(y[1]) + usual + tiny)) / 10)

    def distance(self, y: tuple[Moments, Array]) -> Array:
        return self.scheme.distance(y[0])


def _follow(
    scheme: Scheme, start: Moments, offsets: Array, progress: march.Progress, stepping: march.Stepping
) -> tuple[Moments, Array, Array, Array]:
    """M at the offsets, the cost up to the last, the cost rate there, and the state of the integration."""
    equation, discount = _WithCost(scheme, scheme.plant.lifted_weight()), scheme.plant.discount
    nodes, wanted = march.with_checks(offsets)
    nothing = jnp.zeros(len(equation.weight), offsets.dtype)

    @jax.checkpoint
    def cross(carry: tuple[Moments, march.Progress], node: march.Nodes) -> tuple[Any, tuple[Moments, Array]]:
        moments, progress = carry
        fade = discount * node.length
        large = jnp.abs(fade) > 1e-6
        span = node.length * jnp.where(large, -jnp.expm1(-fade) / jnp.where(large, fade, 1), 1 - fade / 2)
        held = jnp.where(progress.state == march.SETTLED, span, 0) * equation.cost_rate(moments)
        (moments, cost), progress = march.advance(
            equation, (moments, nothing), node, progress, tolerance(offsets.dtype), stepping
        )
        return (moments, progress), (moments, jnp.exp(-discount * node.start) * (cost + held))

    (last, progress), (moments, costs) = jax.lax.scan(cross, (start, progress), nodes)
    return jax.tree.map(lambda x: x[wanted], moments), costs.sum(0), equation.cost_rate(last), progress.state


def _matrices(scheme: Scheme, moments: Moments) -> tuple[Array, tuple[Array, ...], tuple[Array, ...]]:
    gains = scheme.gains(moments)
    L = tuple(gain[:, : len(V)] for gain, V in zip(gains.L @ scheme.whiten, scheme.noise.V or (), strict=True))
    return moments.full(), tuple(scheme.F(gains)), L


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _design(
    system: System, solution: Solution, noise: Noise, ts: Array, stepping: march.Stepping
) -> tuple[Observers, checks.Faults]:
    model, code = as_model(system)
    faults = checks.input_faults(model, code, solution) | noise_faults(noise)
    model, solution, noise, ts = checks.in_precision_of(solution.K[0], (model, solution, noise, ts))
    scheme = Scheme(model, solution.costs, solution.K, noise)
    start = scheme.start()
    progress = checks.halted_by(faults, march.Progress.start(scheme.pace(start)))
    moments, cost, _, state = _follow(scheme, start, ts[1:] - ts[0], progress, stepping)
    start = start._replace(state=scheme.noise.covariance)  # As given, without the dither.
    moments = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, moments)
    results = *jax.vmap(lambda x: _matrices(scheme, x))(moments), tuple(cost)
    last = jax.tree.map(lambda x: x[-1], moments)
    state = jnp.where((state <= march.SETTLED) & ~scheme.is_moment(last), march.BROKE_DOWN, state)
    observers = Observers(ts, *results, model, solution, noise, last)
    return observers, checks.Faults(faults, checks.integration_faults("M", state, results))


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _settle(observers: Observers, stepping: march.Stepping) -> tuple[SteadyObservers, checks.Faults]:
    scheme, start = scheme_of(observers), observers._last
    pace = march.fastest_rate(observers.model.A - scheme.pushes.sum(0))
    horizon = jax.lax.stop_gradient(jnp.maximum(1e5 / pace, 100 * (observers.t[-1] - observers.t[0])))
    moments, _, rate, state = _follow(scheme, start, horizon[None], march.Progress.start(scheme.pace(start)), stepping)
    last = jax.tree.map(lambda x: x[0], moments)
    results = *_matrices(scheme, last), tuple(rate)
    message = (
        "M does not settle, so there are no steady-state observers. Check that each player's outputs reveal the "
        "modes that do not decay, and that W drives them. If the plant is only slow, design over a longer horizon."
    )
    near = jax.lax.stop_gradient(scheme).distance(jax.lax.stop_gradient(last)) < 100 * tolerance(pace.dtype)
    tired, _ = checks.integration_faults("M", state, results).items()
    steady = SteadyObservers(*results, observers.model, observers.solution, observers.noise)
    return steady, checks.Faults(dict([tired]), {message: ~near})
