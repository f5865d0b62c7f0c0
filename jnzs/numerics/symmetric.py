"""Implicit steps for equations whose solutions are symmetric matrices.

Such an equation does not move an antisymmetric part, yet its Lyapunov operator would damp that part. The solution has
none, but a cotangent may, and the iteration for the derivative would then stall. So that part is projected out.
"""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree

from jnzs.numerics import radau
from jnzs.numerics.matrices import Scalar


class _Projected(eqx.Module):
    equation: PyTree
    project: Callable[[PyTree], PyTree] = eqx.field(static=True)

    def rate(self, t: Scalar, y: PyTree) -> PyTree:
        return self.equation.rate(t, self.project(y))

    def error(self, change: PyTree, y: PyTree) -> Scalar:
        return self.equation.error(change, y)

    def linear_part(self, t: Scalar, y: PyTree) -> PyTree:
        return self.equation.linear_part(t, y)


def symmetric_stages(
    equation: PyTree, project: Callable[[PyTree], PyTree], t: Scalar, h: Scalar, y: PyTree, tol: Scalar
) -> tuple[PyTree, Scalar]:
    """`radau.stages`, where `project` takes the symmetric part of each symmetric matrix, behind any leading axes."""
    stages, error = radau.stages(_Projected(equation, project), t, h, y, tol)
    return project(stages), error
