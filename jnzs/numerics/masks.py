"""Select between pytrees by one flag."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jnzs.numerics.matrices import Flag

Tree = TypeVar("Tree")


def choose(flag: Flag, first: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, otherwise)


def zero_unless(flag: Flag, tree: Tree) -> Tree:
    """On the tangents into and out of a derivative rule, this keeps a failed problem's NaN from its neighbours'."""
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, 0), tree)


def held_unless(flag: Flag, tree: Tree) -> Tree:
    """The same values, with a derivative only if `flag` is set. This does the same for derivatives of higher order."""
    return choose(flag, tree, jax.lax.stop_gradient(tree))
