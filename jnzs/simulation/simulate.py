"""Run the closed loop: `simulate`."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jnzs.data.plant import System, as_model
from jnzs.finite_horizon.riccati import Riccati, sweep_discrete
from jnzs.finite_horizon.solve import FiniteSolution
from jnzs.laned.stacked import split_gains, stack_game
from jnzs.numerics import march
from jnzs.numerics.transition import square_root
from jnzs.observers import checks
from jnzs.observers.design import (
    Observers,
    SteadyObservers,
    as_stepping,
    check_single,
    is_printable,
    listed,
    scheme_of,
)
from jnzs.observers.scheme import Controlled, Moments, stack_intensities, stack_outputs
from jnzs.problem.arrays import is_traced
from jnzs.problem.model import Model
from jnzs.problem.noise import Noise, as_state, noise_faults
from jnzs.problem.solution import Solution
from jnzs.problem.times import as_samples, as_times
from jnzs.simulation import walks

_LEAST_DRAWS = 50  # A noisy path is drawn at no fewer times than this, so that its cost sees most of the noise.


class Path(eqx.Module):
    """One run of the closed loop.

    Attributes:
        t: the times.
        x: the state at each time.
        u: per player, its input at each time.
        cost: per player, its cost from t[0] to t[-1], discounted to t[0]. It includes the terminal cost if the
            run ends with a finite horizon. With noise, the stretch between two draws counts at its expected cost.
        estimates: per player, its estimate of the state at each time; None without observers.
        dt: the plant's sample time; None in continuous time.
    """

    t: Float[Array, " time"]
    x: Float[Array, "time n"]
    u: tuple[Float[Array, "time m_i"], ...]
    cost: tuple[Float[Array, ""], ...]
    estimates: tuple[Float[Array, "time n"], ...] | None = None
    dt: float | None = eqx.field(static=True, default=None)

    def __getitem__(self, index: Any) -> "Path":
        """One run of a batch from `vmap`."""
        if self.x.ndim == 2:
            raise TypeError("This path is one run, not a batch. Its parts are attributes: .t, .x, .u, .cost.")
        if not is_traced(index):
            np.broadcast_to(0, self.x.shape[:-2])[index]  # JAX would clamp an index that is out of range.
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not is_printable(self, self.x, 2):
            return eqx.tree_pformat(self)
        size = f"players: {len(self.u)}, states: {self.x.shape[1]}, times: {len(self.t)}"
        first, last = (float(jnp.linalg.norm(self.x[k])) for k in (0, -1))
        return (
            f"Path ({size}) from t = {self.t[0]:g} to {self.t[-1]:g}\n"
            f"Cost: {listed(self.cost)}\n|x| goes from {first:.4g} to {last:.4g}"
        )


def simulate(
    model: System,
    solution: Solution | FiniteSolution,
    ts: Any,
    x0: Any = None,
    observers: Observers | SteadyObservers | None = None,
    noise: Noise | None = None,
    key: Array | None = None,
    *,
    max_steps: int = march.MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Path:
    """Run the plant under u_i = −K[i] x, or under u_i = −K[i] x̂_i with each player's observer.

    Args:
        model: the plant, as a `Model` or `Data`. It need not be the one that the gains or observers are for.
        solution: a successful solution of any formulation, stationary or over a finite horizon.
        ts: the increasing times at which to report. They do not affect the accuracy. In discrete time they lie a
            whole number of steps apart.
        x0: the state at ts[0]. With noise, the default is a draw from `noise.mean` and `noise.covariance`.
        observers: from `design_observers`, starting at ts[0]; or their `steady()` form.
        noise: the noise that acts on the plant. With observers and a key, the default is their design's.
        key: the random key, needed for noise. The same key and the same `ts` give the same path.
        max_steps: the most integration steps between two times, where the gains vary.
        adjoint: how Diffrax differentiates, where the gains vary. `diffrax.ForwardMode()` allows `jacfwd`.

    Works under `jit`, `vmap` and `grad`. For many paths, `vmap` over `key` or `x0`: they share the integration.
    """
    checks.check_solution("simulate", model, solution)
    if observers is not None:
        check_single("simulate", observers)
        noise = observers.noise if noise is None and key is not None else noise
        checks.check_sensors(model, solution, observers.noise if noise is None else noise)
        _check_design(model, observers)
    if noise is not None:
        checks.check_noise(model, noise)
        key = _as_key(key)
    elif key is not None:
        raise ValueError("simulate was given a key but no noise. Pass noise=jnzs.Noise(...), or leave the key out.")
    elif x0 is None:
        raise ValueError("simulate needs the initial state x0, or noise and a key to draw it from.")
    if x0 is not None:
        x0 = as_state("x0", x0, model.states, f"the system has {model.states} states; for many, use jax.vmap")
    times, index, samples = (as_times(ts), None, None) if model.dt is None else as_samples(ts, model.dt)
    stepping = as_stepping(max_steps, adjoint)
    path, faults = _simulate(model, solution, _fixed(times), index, samples, x0, observers, noise, key, stepping)
    return faults.check(path)


def _check_design(system: System, observers: Observers | SteadyObservers) -> None:
    def sizes(system: System) -> str:
        outputs = system.C if isinstance(system, Model) else system.y
        return f"{system.states} states, inputs {system.inputs} and outputs {tuple(y.shape[-2] for y in outputs or ())}"

    if sizes(system) != sizes(observers.model):
        raise ValueError(f"The observers are for {sizes(observers.model)}, but the system has {sizes(system)}.")


def _as_key(key: Any) -> Array:
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape[-1:] == (2,):
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise ValueError(f"Noise needs a random key, such as key=jax.random.key(0), but key is {key!r}.")
    if key.shape:
        raise ValueError(f"simulate takes one key, but key has shape {key.shape}. For many paths, use jax.vmap.")
    return key


@jax.custom_jvp
def _fixed(ts: Array) -> Array:
    return ts


@_fixed.defjvp
def _fixed_jvp(primals: Any, tangents: Any) -> Any:
    # Equal intervals share one transition, which would give a wrong derivative.
    raise ValueError("Derivatives of simulate with respect to ts are not supported. Use jax.lax.stop_gradient(ts).")


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _simulate(
    system: System,
    solution: Solution | FiniteSolution,
    ts: Array,
    index: Array | None,
    samples: int | None,
    x0: Array | None,
    observers: Observers | SteadyObservers | None,
    noise: Noise | None,
    key: Array | None,
    stepping: march.Stepping,
) -> tuple[Path, checks.Faults]:
    model, code = as_model(system)
    faults = checks.input_faults(model, code, solution) | ({} if noise is None else noise_faults(noise))
    rounding = 8 * max(float(jnp.finfo(x.dtype).eps) for x in (ts, solution.K[0])) * jnp.abs(ts).max()
    model, solution, ts, x0, observers, noise = checks.in_precision_of(
        solution.K[0], (model, solution, ts, x0, observers, noise)
    )
    if noise is not None and key is not None:
        first, key = jax.random.split(key)
        x0 = noise.mean + square_root(noise.covariance) @ walks.draw(first, noise.mean) if x0 is None else x0
    assert x0 is not None
    finite = isinstance(solution, FiniteSolution)
    plant = Controlled.of(model, solution.costs, [K[0] for K in solution.K] if finite else solution.K)
    W, times = None if noise is None else noise.W, ts
    if index is None:
        parts = 1 if noise is None else math.ceil(_LEAST_DRAWS / (len(ts) - 1))
        between = ts[:-1, None] + jnp.diff(ts)[:, None] * jnp.arange(parts, dtype=ts.dtype) / parts
        times, index = jnp.append(between, ts[-1]), parts * jnp.arange(len(ts))

    if isinstance(solution, FiniteSolution):
        outside = (ts[0] < solution.t[0] - rounding) | (ts[-1] > solution.t[-1] + rounding)
        faults["ts must lie within the horizon of the finite-horizon solution."] = outside
        walk = _finite(plant, solution, W, times, samples, x0, key, rounding, faults, stepping)
    elif observers is not None:
        if isinstance(observers, Observers):
            faults["ts must start when the observers do, at observers.t[0]."] = abs(ts[0] - observers.t[0]) > rounding
        walk = _observed(plant, model, observers, noise, times, x0, key, faults, stepping)
    elif samples is not None:
        walk = walks.walk_discrete(plant, W, None, _fades(plant, model, samples), x0, key)
    else:
        walk = walks.walk_constant(plant.with_state_feedback(W), times, x0, key)

    z, n, estimates = walk.z[index], model.states, None
    if observers is not None:
        K = plant.lifted()[1]
        estimates = tuple(z[:, :n] - z[:, k : k + n] for k in range(n, z.shape[1], n))
    else:
        K = plant.K if walk.K is None else walk.K[index]
    u = tuple(-jnp.einsum("...mn,...n->...m", gain, z) for gain in split_gains(K, model.inputs))
    faults["x0 holds NaN or infinity."] = ~jnp.isfinite(x0).all()
    ended = checks.integration_faults("the closed loop", walk.state, (z[-1], walk.cost))
    return Path(ts, z[:, :n], u, tuple(walk.cost), estimates, model.dt), checks.Faults(faults, ended)


def _fades(plant: Controlled, model: Model, samples: int) -> Array:
    return jnp.exp(-plant.discount * (model.dt or 0) * jnp.arange(samples, dtype=plant.K.dtype))


def _observed(
    plant: Controlled,
    model: Model,
    observers: Observers | SteadyObservers,
    noise: Noise | None,
    ts: Array,
    x0: Array,
    key: Array | None,
    faults: dict[Any, Array],
    stepping: march.Stepping,
) -> walks.Walk:
    """M is integrated again beside the loop, because the gains move too fast at the start to be interpolated."""
    scheme, W, V = scheme_of(observers), None, None
    if noise is not None:
        W, V = noise.W, scheme.whiten @ stack_intensities(noise.V or ()) @ scheme.whiten.mT
    equation = walks.Observed(scheme, plant, scheme.whiten @ stack_outputs(model.C or ()), W, V)
    z = jnp.concatenate([x0, jnp.tile(x0 - observers.noise.mean, model.players)])
    if isinstance(observers, SteadyObservers):
        return walks.walk_constant(equation.loop(Moments.within(observers.M, model.states)), ts, z, key)
    progress = checks.halted_by(faults, march.Progress.start(scheme.pace(scheme.start())))
    return walks.walk_observed(equation, progress, ts, z, key, stepping)


def _finite(
    plant: Controlled,
    solution: FiniteSolution,
    W: Array | None,
    ts: Array,
    samples: int | None,
    x0: Array,
    key: Array | None,
    rounding: Array,
    faults: dict[Any, Array],
    stepping: march.Stepping,
) -> walks.Walk:
    """The Riccati equations are solved again, for the gains between the times that the solution holds."""
    game, terminal = stack_game(solution.model, solution.costs), jnp.stack([P[-1] for P in solution.P])
    if samples is not None and solution._samples is not None and solution.dt is not None:
        skipped = (ts[0] - solution.t[0]) / solution.dt
        faults["ts must lie a whole number of steps after the start of the finite-horizon solution."] = (
            abs(skipped - jnp.round(skipped)) > 1e-6 + rounding / solution.dt
        )
        K = sweep_discrete(game, terminal, solution._samples).K[
            jnp.round(skipped).astype(int) + jnp.arange(samples + 1)
        ]
        walk = walks.walk_discrete(plant, W, K[:-1], _fades(plant, solution.model, samples), x0, key)._replace(K=K)
    else:
        end = jax.lax.stop_gradient(solution.t[-1])
        riccati = Riccati(game, end - ts[0])
        progress = checks.halted_by(faults, march.Progress.start(riccati.pace(terminal) + 1 / (end - ts[0])))
        equation = walks.Scheduled(riccati, plant, W)
        walk = walks.walk_scheduled(equation, terminal, progress, jnp.maximum(end - ts, 0), x0, key, stepping)
    fade = jnp.where(ts[-1] >= solution.t[-1] - rounding, jnp.exp(-plant.discount * (ts[-1] - ts[0])), 0)
    return walk._replace(cost=walk.cost + fade * (terminal @ walk.z[-1] @ walk.z[-1]))
