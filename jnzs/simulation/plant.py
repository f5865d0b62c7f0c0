"""The plant that runs, with the costs that its players pay."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jnzs.finite_horizon.grid import Grid
from jnzs.finite_horizon.horizon import Horizon
from jnzs.finite_horizon.play import Feedback as FeedbackPlay
from jnzs.game.equations import closed_loop, stage_weight
from jnzs.game.stacked import Gains, is_affine
from jnzs.numerics.matrices import Matrices, Scalar, Square
from jnzs.numerics.transition import Loop
from jnzs.observers.arguments import in_precision
from jnzs.observers.scheme import Feedback
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.varying import Varying, at_time, sample_of


class Plant(eqx.Module):
    """Its state z is x, or (x, 1) where there is a drift, a target, a linear term or an offset."""

    model: Model | Varying[Model]
    costs: Costs | Varying[Costs]
    W: Square | None
    affine: bool = eqx.field(static=True)
    fixed: Feedback | None = None  # Where nothing varies, the game is stacked only once.

    @staticmethod
    def of(model: Model | Varying[Model], costs: Costs | Varying[Costs], W: Square | None, offsets: bool) -> "Plant":
        plant = Plant(model=model, costs=costs, W=W, affine=offsets or is_affine(sample_of(model), sample_of(costs)))
        if isinstance(model, Varying) or isinstance(costs, Varying):
            return plant
        unforced = jnp.zeros((sum(model.inputs), plant.size), model.A.dtype)
        return dataclasses.replace(plant, fixed=Feedback.of(model, costs, unforced, plant.affine))

    @property
    def size(self) -> int:
        """The length of z."""
        return sample_of(self.model).states + self.affine

    def state(self, x: Float[Array, " n"]) -> Float[Array, " size"]:
        return jnp.pad(x, (0, int(self.affine)), constant_values=1)

    def on_z(self, matrices: Matrices, rows: bool = False) -> Matrices:
        """Matrices on x or on z, as matrices on z: in their columns, and with `rows` in those too."""
        missing = self.size - matrices.shape[-1]
        return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, missing * rows), (0, missing)])

    def feedback(self, t: Scalar, K: Gains) -> Feedback:
        if self.fixed is not None:
            return dataclasses.replace(self.fixed, K=self.on_z(K))
        feedback = Feedback.of(at_time(self.model, t), at_time(self.costs, t), self.on_z(K), self.affine)
        return in_precision(K.dtype, feedback)

    def loop(self, t: Scalar, K: Gains) -> Loop:
        """The closed loop at t under u = −Kz. In discrete time its drift is the matrix of one step."""
        feedback = self.feedback(t, K)
        return Loop(
            drift=closed_loop(feedback.game, feedback.K),
            intensity=None if self.W is None else self.on_z(self.W, rows=True),
            weight=stage_weight(feedback.game, feedback.K),
            discount=feedback.discount,
        )

    def over(self, grid: Grid) -> Horizon:
        """The game that is played on the grid, without terminal costs."""
        model, costs = sample_of(self.model), sample_of(self.costs)
        size = model.states + is_affine(model, costs)
        terminal = jnp.zeros((model.players, size, size), grid.nodes.dtype)
        return Horizon.of(self.model, self.costs, terminal, grid, leader=None, play=FeedbackPlay())
