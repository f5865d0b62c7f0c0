"""From logs and experiments to conditioned data matrices."""

from jnzs.data.collect import collect
from jnzs.data.diagnose import DataWarning, Diagnosis, diagnose
from jnzs.data.excitation import excitation

__all__ = ["DataWarning", "Diagnosis", "collect", "diagnose", "excitation"]
