"""Read a user's tolerance."""

import numbers


def as_tolerance(tol: float | None) -> float | None:
    """A number between 0 and 1, or None for the default of the dtype."""
    if tol is None:
        return None
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol must be a float between 0 and 1, or None, but it is {tol!r}.")
    return float(tol)
