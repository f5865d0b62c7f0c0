"""The least delay of the inputs that makes a stable loop unstable, in NumPy, for a stack of loops.

Under u(t) = −K x(t − τ) a pole reaches the stability boundary at the frequency ω when the loop gain L(iω) has the
eigenvalue −exp(iωτ). The closed loop's T = L(I + L)⁻¹ = K(sI − A + BK)⁻¹B then has an eigenvalue with real part ½,
so the Kronecker sum T ⊕ T̄ − I is singular. Those frequencies are the eigenvalues of one matrix: no grid can miss one.
"""

import numpy as np
from jaxtyping import Float, Inexact

LARGEST_SIZE = 1200  # Of that matrix, whose side is 2 × states × inputs. Its eigenvalues then take a few seconds.
_NEAR_BOUNDARY = 1e-3  # The damping below which an eigenvalue is tested as a crossover. Rounding stays far below it.
_NEAR_CROSSOVER = 1e-5  # How near to ½ a real part must be. A loop that grazes unit gain so closely counts as crossing.
_TURN = np.exp(0.3719j)  # Turns the point that the bilinear map sends to infinity away from z = −1, a likely crossover.


def delay_margin(
    closed: Float[np.ndarray, "loops n n"],
    B: Float[np.ndarray, "loops n m"],
    K: Float[np.ndarray, "loops m n"],
    dt: float | None,
) -> Float[np.ndarray, " loops"]:
    """The least τ with det(I + L(iω) exp(−iωτ)) = 0 at some ω, in units of time. `closed` is the stable A − BK.

    It is infinite if there is none, and NaN if the loop is too large to find out.
    """
    loops, n, m = B.shape
    if 2 * n * m > LARGEST_SIZE:
        return np.full(loops, np.nan)

    def eigenvalues_of_T(loop: np.ndarray, point: np.ndarray) -> Inexact[np.ndarray, "points m"]:
        return np.linalg.eigvals(K[loop] @ np.linalg.solve(point[:, None, None] * np.eye(n) - closed[loop], B[loop]))

    s = _crossovers(closed, B, K, np.zeros((loops, m, m))) if dt is None else _discrete_crossovers(closed, B, K) / dt
    loop, which = np.nonzero((s.imag > 0) & (np.abs(s.real) <= _NEAR_BOUNDARY * s.imag))
    frequency = s.imag[loop, which]
    T = eigenvalues_of_T(loop, 1j * frequency if dt is None else np.exp(1j * frequency * dt))
    crosses = np.abs(T.real - 0.5) <= _NEAR_CROSSOVER * np.abs(T)
    phase_margin = (np.angle(T) - np.angle(T - 1)) % (2 * np.pi)  # The phase of −L = T / (T − 1).
    margin = np.full(loops, np.inf)
    np.minimum.at(margin, loop, np.where(crosses, phase_margin / frequency[:, None], np.inf).min(-1))
    if dt is None:
        return margin
    # One sample of delay turns the sign of L(−1), which a loop with unit gain or more there does not survive.
    loud = (eigenvalues_of_T(np.arange(loops), np.full(loops, -1.0)).real >= 0.5 - _NEAR_CROSSOVER).any(-1)
    return np.where(loud, np.minimum(margin, dt), margin)


def _crossovers(
    A: Inexact[np.ndarray, "loops n n"],
    B: Inexact[np.ndarray, "loops n m"],
    C: Inexact[np.ndarray, "loops m n"],
    D: Inexact[np.ndarray, "loops m m"],
) -> Inexact[np.ndarray, "loops 2*n*m"]:
    """The zeros of T(s) ⊗ I + I ⊗ T̄(−s) − I, for T = C(sI − A)⁻¹B + D."""
    m = B.shape[-1]
    I = np.eye(m)[None]
    own, mirrored = np.kron(A, I), -np.kron(I, A.conj())
    states = np.block([[own, np.zeros_like(own)], [np.zeros_like(own), mirrored]])
    inputs = np.concatenate([np.kron(B, I), np.kron(I, B.conj())], 1)
    outputs = np.concatenate([np.kron(C, I), -np.kron(I, C.conj())], 2)
    direct = np.eye(m * m) - np.kron(D, I) - np.kron(I, D.conj())
    return np.linalg.eigvals(states + inputs @ np.linalg.solve(direct, outputs)).astype(complex)


def _discrete_crossovers(
    closed: Float[np.ndarray, "loops n n"], B: Float[np.ndarray, "loops n m"], K: Float[np.ndarray, "loops m n"]
) -> Inexact[np.ndarray, "loops 2*n*m"]:
    """log z for the same zeros in discrete time, through the bilinear map z = turn · (1 + s)/(1 − s)."""
    I = np.eye(closed.shape[-1])
    W = np.linalg.inv(I + closed / _TURN)
    WB = W @ B / _TURN
    s = _crossovers(I - 2 * W, WB, 2 * K @ W, -K @ WB)
    with np.errstate(divide="ignore", invalid="ignore"):  # Deadbeat poles map to z = 0 and z = ∞.
        return np.log(_TURN * (1 + s) / (1 - s))
