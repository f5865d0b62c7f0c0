"""Keep batches away from LAPACK.

jaxlib 0.10 spreads a batched LAPACK call over its thread pool and blocks a thread of that pool until it is done. When
as many such calls run as there are threads, on several devices or side by side in one program, they hang for good.
"""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def singly(routine: Callable[[Array], PyTree], matrices: Array) -> PyTree:
    """Apply `routine` to a stack of matrices: on CPU to one at a time, under `vmap` too."""
    if jax.default_backend() != "cpu":
        return routine(matrices)
    run: Callable[[Array], PyTree] = jax.custom_batching.sequential_vmap(lambda matrix: routine(matrix))
    for _ in range(matrices.ndim - 2):
        run = jax.vmap(run)
    return run(matrices)


@singly.defjvp
def _singly_jvp(routine: Callable[[Array], PyTree], primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    """The routine's own derivative, which is batched. So `inverse` and `cholesky` bring their own."""
    return jax.jvp(routine, primals, tangents)
