"""Feedback Nash equilibria of linear-quadratic games, from a model or from data."""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi. Each is imported on first use, so a solve never waits for Diffrax.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
