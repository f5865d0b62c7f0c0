"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("jnzs", "equinox", "jax")


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the innermost caller outside jnzs and the libraries that wrap its functions."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
