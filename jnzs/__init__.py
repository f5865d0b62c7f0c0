"""Feedback Nash equilibria of linear-quadratic games, from a model or from data."""

from jnzs import examples
from jnzs.data.matrices import Data
from jnzs.nash.equilibria import equilibria
from jnzs.nash.gap import nash_gap
from jnzs.nash.paper import DataIteration, LyapunovIteration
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
    "DataIteration",
    "LyapunovIteration",
    "Model",
    "Result",
    "Solution",
    "SolveError",
    "Status",
    "equilibria",
    "examples",
    "nash_gap",
    "solve",
    "solve_batch",
]

from jnzs.data import *  # noqa
from jnzs.design import *  # noqa
from jnzs.dynamics import *  # noqa
from jnzs.ensemble import *  # noqa
from jnzs.files import *  # noqa
from jnzs.inference import *  # noqa
