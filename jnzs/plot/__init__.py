"""Plots. Each takes and returns Matplotlib axes."""

from jnzs.plot.ensemble import ensemble_summary
from jnzs.plot.fit import fit
from jnzs.plot.history import convergence
from jnzs.plot.pareto import pareto_front
from jnzs.plot.paths import estimates, inputs, outputs, states

__all__ = ["convergence", "ensemble_summary", "estimates", "fit", "inputs", "outputs", "pareto_front", "states"]
