"""Ensembles of random games: drawn on the device, and solved in chunks."""

from jnzs.ensemble.draw import random_games
from jnzs.ensemble.results import Ensemble
from jnzs.ensemble.run import solve_ensemble

__all__ = ["Ensemble", "random_games", "solve_ensemble"]
