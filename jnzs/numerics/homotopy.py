"""All isolated roots of a small polynomial system, by path following in NumPy."""

import itertools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

Points: TypeAlias = Complex[np.ndarray, "paths variables"]
PerPath: TypeAlias = Float[np.ndarray, " paths"]
Forms: TypeAlias = Inexact[np.ndarray, "equations *variables"]

_END = 1e-13  # How near to the target system the paths are followed.
_ARRIVED = 1e-7  # Paths to a multiple root, or to one at infinity, stall just short of the end.
_MAX_STEPS = 3000
_TWISTS = 0.05, 0.45  # The turns of the random factors on the simple system, which keep them off the real axis.
_FIRST_STRIDE = 0.02
_LONGEST_STRIDE = 0.7
_SHORTEST_STRIDE = 1e-9
_STRIDE_GROWTH = 1.5
# A correction that is large, or slow to shrink, may be heading for another path.
_LARGEST_CORRECTION = 0.01
_CONTRACTIONS = 0.05, 0.01  # The most that the second and third corrections may be of the first.
_NEGLIGIBLE_CORRECTION = 1e-10
_SIMPLE_ROOT = 1e5  # The largest condition number of a root that counts as simple.
_SAME_ROOT = 1e-14  # One minus the cosine between two roots that count as the same.


class Roots(NamedTuple):
    points: Points  # A row of homogeneous coordinates, of unit length, for every path.
    regular: Bool[np.ndarray, " paths"]  # Whether each is a simple root.
    complete: bool  # Every path arrived, and no two arrived at one simple root.


class _Homotopy(NamedTuple):
    """(1 − s) target(z) + s simple(z) = 0, for symmetric forms."""

    target: Forms
    simple: Forms


class _Paths(NamedTuple):
    z: Points
    s: PerPath
    stride: PerPath  # The next step, as a share of what is left of s.


def all_roots(forms: Forms, seed: int = 0) -> Roots:
    """The roots in projective space of N forms of degree d in N + 1 variables: f_i(z) = forms[i] · z · … · z.

    There are at most dᴺ isolated roots, and with probability one each ends a path that starts at a root of
    z_i^d = z_0^d. Sommese and Wampler, "The Numerical Solution of Systems of Polynomials", 2005, chapter 8.
    """
    homotopy, paths = _init(forms, seed)
    for _ in range(_MAX_STEPS):
        live = (paths.s > _END) & (paths.stride > _SHORTEST_STRIDE)
        if not live.any():
            break
        for whole, moved in zip(paths, _step(homotopy, _Paths(*(part[live] for part in paths))), strict=True):
            whole[live] = moved

    regular = np.linalg.cond(_linearise(homotopy, paths.z, paths.s)[0]) < _SIMPLE_ROOT
    simple_roots = paths.z[regular]
    merged = any((1 - np.abs(simple_roots.conj() @ root) < _SAME_ROOT).sum() > 1 for root in simple_roots)
    return Roots(points=paths.z, regular=regular, complete=bool((paths.s < _ARRIVED).all()) and not merged)


def _init(forms: Forms, seed: int) -> tuple[_Homotopy, _Paths]:
    """The homotopy, and its paths at s = 1."""
    count = len(forms)
    degree = forms.ndim - 1
    axes = tuple(range(1, degree + 1))
    target = np.mean([forms.transpose(0, *order) for order in itertools.permutations(axes)], 0)
    target /= np.maximum(np.abs(target).max(axes, keepdims=True), np.finfo(float).tiny)

    simple = np.zeros(forms.shape, complex)
    for i, twist in enumerate(np.exp(2j * np.pi * np.random.default_rng(seed).uniform(*_TWISTS, count))):
        simple[(i, *[i + 1] * degree)] = twist
        simple[(i, *[0] * degree)] = -twist

    unity = np.exp(2j * np.pi * np.arange(degree) / degree)
    z = np.array([(1, *choice) for choice in itertools.product(unity, repeat=count)]) / np.sqrt(count + 1)
    return _Homotopy(target=target, simple=simple), _Paths(
        z=z, s=np.ones(len(z)), stride=np.full(len(z), _FIRST_STRIDE)
    )


def _step(homotopy: _Homotopy, paths: _Paths) -> _Paths:
    """Predict along the tangent and correct by Newton's method. A path whose corrections are in doubt stays."""
    s = paths.s * (1 - paths.stride)
    jacobian, _, drift = _linearise(homotopy, paths.z, paths.s)
    z = paths.z - (s - paths.s)[:, None] * _solve(jacobian, drift)
    sizes = []
    for _ in range(1 + len(_CONTRACTIONS)):
        correction = _solve(*_linearise(homotopy, z, s)[:2])
        z = z - correction
        sizes.append(np.linalg.norm(correction, axis=1))
    good = sizes[0] < _LARGEST_CORRECTION
    for size, contraction in zip(sizes[1:], _CONTRACTIONS, strict=True):
        good &= size < contraction * sizes[0] + _NEGLIGIBLE_CORRECTION
    z[good] /= np.linalg.norm(z[good], axis=1, keepdims=True)
    return _Paths(
        z=np.where(good[:, None], z, paths.z),
        s=np.where(good, s, paths.s),
        stride=np.where(good, np.minimum(_STRIDE_GROWTH * paths.stride, _LONGEST_STRIDE), paths.stride / 2),
    )


def _linearise(
    homotopy: _Homotopy, z: Points, s: PerPath
) -> tuple[Complex[np.ndarray, "paths variables variables"], Points, Points]:
    """The Jacobian in z, the values, and their derivatives in s. A last equation keeps each change orthogonal to z."""
    target, simple = (_slopes(forms, z) for forms in homotopy)
    mixed = (1 - s[:, None, None]) * target + s[:, None, None] * simple
    values, drift = (np.pad((matrix @ z[..., None])[..., 0], ((0, 0), (0, 1))) for matrix in (mixed, simple - target))
    degree = homotopy.target.ndim - 1
    return np.concatenate([degree * mixed, z.conj()[:, None]], 1), values, drift


def _slopes(forms: Forms, z: Points) -> Complex[np.ndarray, "paths equations variables"]:
    """The Jacobian over the degree, which is two or three. Times z, it gives the values."""
    partial = np.einsum("...j,pj->p...", forms, z)
    return partial if partial.ndim == z.ndim + 1 else np.einsum("pijk,pk->pij", partial, z)


def _solve(jacobian: Complex[np.ndarray, "paths variables variables"], values: Points) -> Points:
    return np.linalg.solve(jacobian, values[..., None])[..., 0]
