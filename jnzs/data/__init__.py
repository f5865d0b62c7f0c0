"""From logs and experiments to conditioned data matrices."""

from jnzs.data.collect import collect
from jnzs.data.excitation import excitation

__all__ = ["collect", "excitation"]
