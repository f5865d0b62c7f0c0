"""All isolated roots of a small polynomial system, by path following in NumPy."""

import itertools
from typing import NamedTuple

import numpy as np

_END = 1e-13  # How near to the target system the paths are followed.
_MAX_STEPS = 3000


class Roots(NamedTuple):
    points: np.ndarray  # A row of homogeneous coordinates, of unit length, for every path.
    regular: np.ndarray  # Whether each is a simple root.
    complete: bool  # Every path arrived, and no two arrived at one simple root.


def all_roots(forms: np.ndarray, seed: int = 0) -> Roots:
    """The roots in projective space of N forms of degree d in N + 1 variables: f_i(z) = forms[i] · z · … · z.

    There are at most dᴺ isolated roots, and with probability one each ends a path that starts at a root of
    z_i^d = z_0^d. Sommese and Wampler, "The Numerical Solution of Systems of Polynomials", 2005, chapter 8.
    """
    count, degree = len(forms), forms.ndim - 1
    orders = list(itertools.permutations(range(1, degree + 1)))
    target = sum(forms.transpose(0, *order) for order in orders) / len(orders)
    target = target / np.maximum(np.abs(target).max(tuple(range(1, degree + 1)), keepdims=True), 1e-300)
    simple = np.zeros(forms.shape, complex)
    twist = np.exp(2j * np.pi * np.random.default_rng(seed).uniform(0.05, 0.45, count))
    for i in range(count):
        simple[(i, *[i + 1] * degree)], simple[(i, *[0] * degree)] = twist[i], -twist[i]

    def slopes(system: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The Jacobian over the degree; times z, it gives the values."""
        partial = np.einsum("...j,pj->p...", system, z)
        return partial if degree == 2 else np.einsum("pijk,pk->pij", partial, z)

    def newton(z: np.ndarray, s: np.ndarray, tangent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A Newton step for (1 − s) target + s simple = 0, or dz/ds; both orthogonal to z. Also the matrix."""
        ends, weight = (slopes(target, z), slopes(simple, z)), s[:, None, None]
        both = (1 - weight) * ends[0] + weight * ends[1]
        values = (ends[1] - ends[0] if tangent else both) @ z[..., None]
        matrix = np.concatenate([degree * both, z.conj()[:, None]], 1)
        return -np.linalg.solve(matrix, np.pad(values, ((0, 0), (0, 1), (0, 0))))[..., 0], matrix

    unity = np.exp(2j * np.pi * np.arange(degree) / degree)
    z = np.array([(1, *choice) for choice in itertools.product(unity, repeat=count)]) / np.sqrt(count + 1)
    s, stride = np.ones(len(z)), np.full(len(z), 0.02)  # The stride is a share of what is left of s.
    for _ in range(_MAX_STEPS):
        live = np.flatnonzero((s > _END) & (stride > 1e-9))
        if not len(live):
            break
        nearer = s[live] * (1 - stride[live])
        guess = z[live] + (nearer - s[live])[:, None] * newton(z[live], s[live], tangent=True)[0]
        sizes = []
        for _ in range(3):
            step = newton(guess, nearer)[0]
            guess = guess + step
            sizes.append(np.linalg.norm(step, axis=1))
        # A correction that is large, or slow to shrink, may be heading for another path.
        good = (sizes[0] < 0.01) & (sizes[1] < 0.05 * sizes[0] + 1e-10) & (sizes[2] < 0.01 * sizes[0] + 1e-10)
        z[live[good]] = guess[good] / np.linalg.norm(guess[good], axis=1, keepdims=True)
        s[live[good]] = nearer[good]
        stride[live] = np.where(good, np.minimum(1.5 * stride[live], 0.7), stride[live] / 2)

    regular = np.linalg.cond(newton(z, s)[1]) < 1e5
    merged = any((1 - np.abs(z[regular].conj() @ point) < 1e-14).sum() > 1 for point in z[regular])
    # Paths to a multiple root, or to one at infinity, stall just short of the end.
    return Roots(z, regular, bool((s < 1e-7).all()) and not merged)
