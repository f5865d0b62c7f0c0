"""A frequency response and its standard error."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Complex, Float

_Matrix: TypeAlias = Float[np.ndarray, "*deviations rows columns"]


def frequency_response(
    angles: Float[np.ndarray, " frequencies"],
    system: tuple[_Matrix, _Matrix, _Matrix],
    deviations: tuple[_Matrix, _Matrix, _Matrix],
) -> tuple[Complex[np.ndarray, "frequencies outputs inputs"], Float[np.ndarray, "frequencies outputs inputs"]]:
    """G = C(z − A)⁻¹B at z = exp(i·angle), and √Σ|δG|² over a stack of independent deviations of (A, B, C)."""
    A, B, C = system
    dA, dB, dC = deviations
    responses = []
    errors = []
    for z in np.exp(1j * angles):
        resolvent = np.linalg.inv(z * np.eye(len(A)) - A)
        X = resolvent @ B
        responses.append(C @ X)
        errors.append(np.linalg.norm(dC @ X + C @ resolvent @ (dA @ X + dB), axis=0))
    return np.array(responses), np.array(errors)
