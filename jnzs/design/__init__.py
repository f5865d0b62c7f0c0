"""Design with solutions: cooperation, cost tuning and inverse games."""

from jnzs.design.cooperative import solve_cooperative
from jnzs.design.inverse import FittedCosts, fit_costs
from jnzs.design.pareto import ParetoFront, pareto_front, price_of_anarchy
from jnzs.design.tuning import Tuned, tune

__all__ = [
    "FittedCosts",
    "ParetoFront",
    "Tuned",
    "fit_costs",
    "pareto_front",
    "price_of_anarchy",
    "solve_cooperative",
    "tune",
]
