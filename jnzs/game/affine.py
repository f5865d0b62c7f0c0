"""A game with a drift, targets and linear terms, and what given laws u = −Kx − k cost in it on an infinite horizon.

The constant state of `stack_affine_game` would be a mode on the stability boundary here, so the terms are kept apart.
Let 2q_i'x + 2r_i'u be the linear part of player i's running cost ℓ_i, and x'P_i x + 2p_i'x + v_i its value. With the
drift c, e = c − Bk, the discount ρ, β = exp(−ρ dt), and G_i and H_i as in instant.py,

    continuous time    (ρI − Ac')p_i = q_i − K'r_i + P_i c + (G_i K − H_i)'k
                       ρ v_i = ℓ_i(0, −k) + 2p_i'e
    discrete time      (I − βAc')p_i = q_i − K'r_i + βAc'P_i c + (G_i K − H_i)'k
                       (1 − β) v_i = ℓ_i(0, −k) + β (e'P_i e + 2p_i'e)
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jnzs.game.instant import gain_gradients
from jnzs.game.stacked import Gains, Game, Values, stack_game
from jnzs.numerics.inverse import checked_inverse
from jnzs.numerics.lyapunov import first_shift, stein_form, sum_series
from jnzs.numerics.matrices import Flag, Scalar, Square, identity_like
from jnzs.numerics.precision import default_tolerance, epsilon
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.status import Code, Status, first_failure

Offsets: TypeAlias = Float[Array, " m"]  # k, with the players' inputs one below the other.
LinearValues: TypeAlias = Float[Array, "players n"]  # p
PerPlayer: TypeAlias = Float[Array, " players"]

_DECAYED = 0.25  # A power of a matrix with a squared norm below one shows that it is stable. This leaves a margin.


class AffineGame(eqx.Module):
    """dx/dt or x⁺ = Ax + Bu + drift, where with z = (x, u) player i's running cost is

    ℓ_i = (z − origin[i])' quadratic.form[i] (z − origin[i]) + 2 linear[i]'z + constant[i].

    The discount is folded into the plant of `quadratic`, but not into A and B here.
    """

    quadratic: Game
    A: Square
    B: Float[Array, "n m"]
    drift: Float[Array, " n"]
    origin: Float[Array, "players n+m"]
    linear: Float[Array, "players n+m"]
    constant: PerPlayer
    discount: Scalar | None
    dt: float | None = eqx.field(static=True)

    @property
    def beta(self) -> Scalar | float:
        """The discount factor of one step; one in continuous time."""
        return 1.0 if self.discount is None or self.dt is None else jnp.exp(-self.discount * self.dt)

    @property
    def slopes(self) -> tuple[Float[Array, "players n"], Float[Array, "players m"]]:
        """q_i and r_i, the targets' share included."""
        slope = self.linear - jnp.matvec(self.quadratic.form, self.origin)
        return slope[:, : len(self.A)], slope[:, len(self.A) :]

    def running_cost(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> PerPlayer:
        """ℓ_i(x, u)."""
        z = jnp.concatenate([x, u])
        error = z - self.origin
        return jnp.sum(error * jnp.matvec(self.quadratic.form, error) + 2 * self.linear * z, -1) + self.constant


def affine_game(model: Model, costs: Costs, leader: int | None = None) -> AffineGame:
    """One game, with zeros for the terms that it lacks."""
    game = stack_game(model, costs, leader)
    (n, m), dtype = game.B.shape, game.A.dtype

    def per_player(entries: Sequence[Float[Array, "..."]] | None, *shape: int) -> Float[Array, "players ..."]:
        return jnp.zeros((costs.players, *shape), dtype) if entries is None else jnp.stack(entries, dtype=dtype)

    nominal = None if costs.nominal_input is None else [jnp.concatenate(costs.nominal_input)] * costs.players
    on_inputs = None if costs.input_linear is None else [jnp.concatenate(row) for row in costs.input_linear]
    return AffineGame(
        quadratic=game,
        A=model.A.astype(dtype),
        B=jnp.concatenate(model.B, 1, dtype),
        drift=jnp.zeros(n, dtype) if model.drift is None else model.drift.astype(dtype),
        origin=jnp.concatenate([per_player(costs.target, n), per_player(nominal, m)], 1),
        linear=jnp.concatenate([per_player(costs.linear, n), per_player(on_inputs, m)], 1),
        constant=per_player(costs.constant),
        discount=None if costs.discount is None else costs.discount.astype(dtype),
        dt=model.dt,
    )


class LinearValueEquation(NamedTuple):
    """L'p_i = b_i + D_i'k. L is the same for all players, and regular since the discounted loop is stable."""

    L: Square
    L_inverse: Square
    b: LinearValues
    D: Float[Array, "players m n"]

    def defect(self, k: Offsets, p: LinearValues) -> LinearValues:
        return self.b + k @ self.D - p @ self.L

    def improve(self, k: Offsets, p: LinearValues) -> LinearValues:
        """The p for these offsets, as a correction to a guess."""
        return p + self.defect(k, p) @ self.L_inverse


def linear_value_equation(game: AffineGame, K: Gains, P: Values) -> LinearValueEquation:
    """The equation for p above, where P are the values of the gains K."""
    loop, I = game.A - game.B @ K, identity_like(game.A)
    q, r = game.slopes
    if game.dt is None:
        L = -loop if game.discount is None else game.discount * I - loop
        from_drift = P @ game.drift
    else:
        L = I - game.beta * loop
        from_drift = game.beta * (P @ game.drift) @ loop
    D = gain_gradients(game.quadratic, K, P)
    return LinearValueEquation(L=L, L_inverse=checked_inverse(L)[0], b=q - r @ K + from_drift, D=D)


class SteadyState(NamedTuple):
    """Where the closed loop comes to rest, and each player's running cost there. Meaningless unless it `settles`."""

    x: Float[Array, " n"]
    u: Float[Array, " m"]
    rate: PerPlayer
    settles: Flag


def steady_state(game: AffineGame, K: Gains, k: Offsets) -> SteadyState:
    """x with Ac x + e = 0, or Ac x + e = x, for gains that stabilise the discounted plant."""
    loop, I = game.A - game.B @ K, identity_like(game.A)
    settles = jnp.bool_(True) if game.discount is None else (game.discount == 0) | is_stable(loop, game.dt is not None)
    decay = jnp.where(settles, -loop if game.dt is None else I - loop, I)
    decay_inverse = checked_inverse(decay)[0]
    e = game.drift - game.B @ k
    x = decay_inverse @ e
    x += decay_inverse @ (e - decay @ x)  # One refinement wins back what a stiff loop costs the inverse.
    u = -K @ x - k
    rate = game.running_cost(x, u)
    # Whether the rate is zero decides whether the total cost is finite, and rounding must not decide that.
    is_rounding = jnp.abs(rate) <= _rounding_of_rate(game, x, jnp.abs(K) @ jnp.abs(x) + jnp.abs(k))
    return SteadyState(x=x, u=u, rate=rate - jax.lax.stop_gradient(jnp.where(is_rounding, rate, 0)), settles=settles)


def constant_values(game: AffineGame, P: Values, k: Offsets, p: LinearValues, rest: SteadyState) -> PerPlayer:
    """v. Without a discount, it makes the value zero at the steady state: the cost beyond the steady rate."""
    beyond_rate = -(P @ rest.x + 2 * p) @ rest.x
    if game.discount is None:
        return beyond_rate
    e = game.drift - game.B @ k
    motion = 2 * p @ e if game.dt is None else game.beta * (P @ e + 2 * p) @ e
    decay = game.discount if game.dt is None else -jnp.expm1(-game.discount * game.dt)
    discounted = (game.running_cost(jnp.zeros_like(e), -k) + motion) / jnp.where(decay > 0, decay, 1)
    return jnp.where(decay > 0, discounted, beyond_rate)


class AffinePart(NamedTuple):
    """What the affine terms add to a solution. The last three are NaN if the loop does not settle."""

    k: Offsets
    p: LinearValues
    v: PerPlayer
    steady_state: Float[Array, " n"]
    steady_input: Float[Array, " m"]
    cost_rate: PerPlayer

    def solution_fields(self, inputs: tuple[int, ...]) -> dict[str, PyTree]:
        """The same by the names of `Solution`, for one game or a batch."""
        return {
            "offset": tuple(jax.lax.split(self.k, inputs, self.k.ndim - 1)),
            "steady_state": self.steady_state,
            "steady_input": tuple(jax.lax.split(self.steady_input, inputs, self.k.ndim - 1)),
            "cost_rate": self.cost_rate,
            "value_linear": tuple(jnp.unstack(self.p, axis=-2)),
            "value_constant": self.v,
        }


def affine_part(game: AffineGame, K: Gains, P: Values, k: Offsets, p: LinearValues | None = None) -> AffinePart:
    """The values and the steady state of any law whose gains K stabilise and have the values P."""
    if p is None:
        equation = linear_value_equation(game, K, P)
        p = equation.improve(k, equation.improve(k, jnp.zeros_like(equation.b)))
    rest = steady_state(game, K, k)
    x, u, rate = (jnp.where(rest.settles, part, jnp.nan) for part in (rest.x, rest.u, rest.rate))
    v = constant_values(game, P, k, p, rest)
    return AffinePart(k=k, p=p, v=v, steady_state=x, steady_input=u, cost_rate=rate)


def validate_terms(game: AffineGame) -> Code:
    """The status of the affine terms. With a negative discount, a constant running cost grows without bound."""
    finite = jnp.isfinite(jnp.concatenate([game.drift, game.origin, game.linear, game.constant], None)).all()
    growing = False if game.discount is None else game.discount < 0
    return first_failure((~finite, Status.NOT_FINITE), (growing, Status.NO_SOLUTION))


def is_stable(A: Square, discrete: bool) -> Flag:
    """Whether every mode of A decays, by more than rounding can explain."""
    A = jax.lax.stop_gradient(A)
    no_weights = jnp.zeros((0, *A.shape), A.dtype)
    return sum_series(stein_form(A, first_shift(A), discrete), no_weights, _DECAYED)[1]


def _rounding_of_rate(game: AffineGame, x: Float[Array, " n"], input_size: Float[Array, " m"]) -> PerPlayer:
    """How large a running cost that is truly zero can come out, at a steady state that is right within tolerance."""
    eps = epsilon(x.dtype)
    size = jnp.concatenate([jnp.abs(x), input_size]) + jnp.abs(game.origin)
    quadratic = jnp.sum(size * jnp.matvec(jnp.abs(game.quadratic.form), size), -1)
    linear = 2 * jnp.sum(jnp.abs(game.linear) * size, -1) + jnp.abs(game.constant)
    # An error in the steady state enters a cost that is least there only through its square.
    return default_tolerance(x.dtype) ** 2 * quadratic + size.shape[-1] * eps * linear
