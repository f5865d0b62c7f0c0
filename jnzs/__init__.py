"""Feedback Nash equilibria of linear-quadratic games, from a model or from data."""

from jnzs import examples, plot
from jnzs.cooperative.pareto import ParetoFront, pareto_front, price_of_anarchy
from jnzs.cooperative.solve import solve_cooperative
from jnzs.cost_design.inverse import FittedCosts, fit_costs
from jnzs.cost_design.tuning import Tuned, tune
from jnzs.data.collect import collect
from jnzs.data.diagnose import DataWarning, Diagnosis, diagnose
from jnzs.data.excitation import excitation
from jnzs.data.matrices import Data
from jnzs.ensemble.draw import random_games
from jnzs.ensemble.results import Ensemble
from jnzs.ensemble.run import solve_ensemble
from jnzs.files.ensemble import EnsembleFolder
from jnzs.files.games import load_game
from jnzs.files.logs import read_log
from jnzs.files.solutions import load_solution, save_solution
from jnzs.finite_horizon.solve import FiniteSolution, solve_finite
from jnzs.nash.equilibria import equilibria
from jnzs.nash.gap import nash_gap
from jnzs.nash.lyapunov_iteration import DataIteration, LyapunovIteration
from jnzs.nash.solve import solve, solve_batch
from jnzs.nash.solvers import Auto
from jnzs.observers.design import Observers, design_observers
from jnzs.observers.gap import observer_gap
from jnzs.problem.costs import Costs
from jnzs.problem.model import Model
from jnzs.problem.noise import Noise
from jnzs.problem.solution import Solution
from jnzs.problem.statespace import closed_loop, from_statespace
from jnzs.problem.status import Result, SolveError, Status
from jnzs.simulation.simulate import simulate
from jnzs.uncertainty.errors import GainErrors, gain_errors

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "Costs",
    "Data",
    "DataIteration",
    "DataWarning",
    "Diagnosis",
    "Ensemble",
    "EnsembleFolder",
    "FiniteSolution",
    "FittedCosts",
    "GainErrors",
    "LyapunovIteration",
    "Model",
    "Noise",
    "Observers",
    "ParetoFront",
    "Result",
    "Solution",
    "SolveError",
    "Status",
    "Tuned",
    "closed_loop",
    "collect",
    "design_observers",
    "diagnose",
    "equilibria",
    "examples",
    "excitation",
    "fit_costs",
    "from_statespace",
    "gain_errors",
    "load_game",
    "load_solution",
    "nash_gap",
    "observer_gap",
    "pareto_front",
    "plot",
    "price_of_anarchy",
    "random_games",
    "read_log",
    "save_solution",
    "simulate",
    "solve",
    "solve_batch",
    "solve_cooperative",
    "solve_ensemble",
    "solve_finite",
    "tune",
]
