"""How far gains that come from noisy data can be trusted."""

from jnzs.inference.errors import GainErrors, gain_errors

__all__ = ["GainErrors", "gain_errors"]
