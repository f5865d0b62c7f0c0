"""Observers and simulation."""

from jnzs.dynamics.gap import observer_gap
from jnzs.dynamics.observers import Observers, design_observers
from jnzs.dynamics.simulate import simulate
from jnzs.nash.finite import FiniteSolution, solve_finite
from jnzs.problem.noise import Noise

__all__ = ["FiniteSolution", "Noise", "Observers", "design_observers", "observer_gap", "simulate", "solve_finite"]
