"""Import every public name, and use each dependency once. The game dx/dt = u_1 + u_2 has K_i = P_i = 1/√3."""

import io

import jax
import numpy as np
import optax

import jnzs
from jnzs.cli import main

jax.config.update("jax_enable_x64", True)
for name in jnzs.__all__:
    getattr(jnzs, name)

model = jnzs.Model(0, [1, 1])
costs = jnzs.Costs([1, 1], [1, 1])
solution = jnzs.solve(model, costs)
np.testing.assert_allclose(solution.K, 3**-0.5)

games = jax.device_put(np.zeros((2, 1, 1)), jax.NamedSharding(jax.make_mesh((1,), ("games",)), jax.P("games")))
np.testing.assert_allclose(jnzs.solve_batch(jnzs.Model(games, [1, 1]), costs).K, 3**-0.5)

finite = jnzs.solve_finite(model, costs, [0, 30])
np.testing.assert_allclose(finite.K[0][0], 3**-0.5, rtol=1e-6)

tuned = jnzs.tune(lambda solution, _: solution.K[0].sum(), model, costs, optax.adam(0.1), steps=2)
assert tuned.loss < tuned.losses[0]

jnzs.plot.states(jnzs.simulate(model, solution, [0, 1], x0=[1])).figure.savefig(io.BytesIO())
main(["--help"])
