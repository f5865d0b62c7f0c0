"""Options take the place of the game file's values."""

import json

from jnzs.cli.problem import load_problem
from jnzs.cli.solve import solve


def test_a_graph_overrules_a_file_that_is_not_structured(tmp_path):
    game = {"A": [[0, 1], [0, 0]], "B1": [0, 1], "B2": [1, 0], "Q1": 1, "Q2": 1, "R": [1, 1], "structured": False}
    (path := tmp_path / "game.json").write_text(json.dumps(game))
    options = solve.make_context("solve", [str(path), "--graph", "[[2], []]"]).params
    assert load_problem(options).game.structure.graph == ((1,), ())
