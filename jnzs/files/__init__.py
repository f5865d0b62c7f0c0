"""Game files, logs and saved solutions, and the systems of other libraries."""

from jnzs.files.games import load_game
from jnzs.files.logs import read_log
from jnzs.files.solutions import load_solution, save_solution
from jnzs.problem.statespace import closed_loop, from_statespace

__all__ = ["closed_loop", "from_statespace", "load_game", "load_solution", "read_log", "save_solution"]
