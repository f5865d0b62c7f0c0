"""JAX's ways to spread work. The devices are set before JAX starts, so the tests run in one process of their own."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jnzs
from tests.reference import batch_of, error, random_game


@pytest.mark.slow
def test_sharding_on_two_devices():
    script = "import jax; jax.config.update('jax_num_cpu_devices', 2); import tests.nash.test_sharding as t; t.main()"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], timeout=280)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    games = [random_game(rng, 2, (1, 1)) for _ in range(6)]
    batch, expected = batch_of(games), np.array([game.nash()[0][0] for game in games])
    problem = batch.model, batch.costs
    mesh = jax.make_mesh((2,), ("draws",))
    placed = jax.device_put(problem, jax.NamedSharding(mesh, jax.P("draws")))

    def gains(*problem, **options):
        return jnzs.solve_batch(*problem, **options).K[0]

    def without_collectives(function, *arguments):
        compiled = jax.jit(function).lower(*arguments).compile()
        assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
        return compiled(*arguments)

    with jax.set_mesh(mesh), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        K = without_collectives(gains, *placed)
    assert error([K], [expected]) < 1e-9
    assert K.sharding.spec[0] == "draws"

    one = jax.vmap(lambda *game: jnzs.solve(*game, throw=False).K[0])
    mapped = jax.shard_map(one, mesh=mesh, in_specs=jax.P("draws"), out_specs=jax.P("draws"))
    assert error([without_collectives(mapped, *placed)], [expected]) < 1e-9

    uneven = jax.tree.map(lambda leaf: leaf[:5], problem)
    assert error([gains(*uneven, devices=jax.devices())], [expected[:5]]) < 1e-9
    for shared, spread in (uneven, False), (problem, True):
        lowered = jax.jit(lambda *problem: gains(*problem, devices=jax.devices())).lower(*shared)
        assert ("num_partitions = 2" in lowered.as_text()) == spread

    def loss(A):
        return gains(jnzs.Model(A, batch.B), batch.costs, devices=jax.devices()).sum()

    def scipys(h):
        return sum(game.but(A=games[0].A + h * np.eye(2)).nash()[0][0].sum() for game in games)

    slopes = without_collectives(jax.grad(loss), games[0].A)
    np.testing.assert_allclose(np.trace(slopes), (scipys(1e-5) - scipys(-1e-5)) / 2e-5, rtol=1e-6)
