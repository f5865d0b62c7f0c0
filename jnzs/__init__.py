"""Feedback Nash equilibria of linear-quadratic games, from a model or from data."""

from jnzs.data.matrices import Data
from jnzs.nash.solve import solve, solve_batch
from jnzs.nash.solvers import Auto
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.solution import Solution
from jnzs.problem.status import Result, SolveError, Status

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "Costs",
    "Data",
    "Model",
    "Result",
    "Solution",
    "SolveError",
    "Status",
    "solve",
    "solve_batch",
]
