"""Design with solutions: cooperation, cost tuning and inverse games."""

from jnzs.design.cooperative import solve_cooperative
from jnzs.design.pareto import ParetoFront, pareto_front, price_of_anarchy

__all__ = ["ParetoFront", "pareto_front", "price_of_anarchy", "solve_cooperative"]
