import jax
import jax.numpy as jnp
import numpy as np

from jnzs.numerics.traced_function import TracedFunction


def traced(table, number, inner):
    def function(x):
        return jax.nn.softplus(x * table) + number + jax.jit(lambda x: x * inner)(x)

    return TracedFunction.trace(function, jax.ShapeDtypeStruct((2,), float))


def test_functions_share_a_compilation_only_if_they_differ_in_their_leaves_alone():
    ones = np.ones(2)
    first, second = traced(jnp.ones(2), 1.0, 1.0), traced(jnp.zeros(2), 1.0, 1.0)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    call = jax.jit(lambda function: function(ones))
    for table, number, inner in (1, 1.0, 1.0), (0, 1.0, 1.0), (1, 1 + 1e-9, 1.0), (1, 1.0, ones), (1, 1.0, 2 * ones):
        expected = np.log1p(np.exp(table)) + number + inner
        np.testing.assert_allclose(call(traced(jnp.asarray(table * ones), number, inner)), expected * ones, rtol=1e-13)
