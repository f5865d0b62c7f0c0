"""Targets, tables over time and the other ways to play, from the command line to a saved and simulated solution."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import jnzs
from tests.cli.commands import is_picture, report, run

pytestmark = pytest.mark.usefixtures("examples")

HEATERS = "heaters-costs.toml --log heaters-log.csv --inputs 2,3 --outputs 4,5 --target 50,40"
HEATERS_GAIN = np.array([[0.5666, 0.0731], [0.1259, 0.3522]])  # Of the board that gave the log, in degrees per percent.


@pytest.fixture(autouse=True)
def scalar_game(examples):
    """dx/dt = −x + u_1 + u_2 with unit weights."""
    Path("game.json").write_text(json.dumps({"A": -1, "B": [1, 1], "Q": [1, 1], "R": [1, 1], "x0": 0}))


def test_players_settle_short_and_the_advice_closes_the_gap():
    summary = run("solve game.json --target 1 --out s.json --out K.csv").stdout
    # 3k² + 2k − 1 = 0 gives K = 1/3. Each player's steady cost is least where u = (3/4)(1 − x), and x = 2u.
    assert "Settles at: x1 = 0.6\n" in summary and "u2_1 = 0.3\n" in summary and "x1 is 0.4 below 1" in summary
    assert np.genfromtxt("K.csv", delimiter=",", names=True)["offset"] == pytest.approx([-0.5, -0.5])
    assert json.loads(Path("s.json").read_text())["version"] == 2

    advised = report(f"solve game.json --target 1 {re.search(r'--nominal-input=.*', summary)[0]}")
    assert advised["steady_state"] == pytest.approx([1]) and advised["target_miss"] == [[0], [0]]
    assert "compromise" in run("solve game.json --target 1 --target -1").stdout

    path = report("simulate game.json --target 1 --solution s.json --duration 30 --no-plot")
    assert path["x"][-1] == pytest.approx([0.6]) and not path["warnings"]


@pytest.mark.slow
def test_a_log_of_two_heaters_gives_the_laws_and_where_they_settle():
    found = report(f"solve {HEATERS} --no-errors --controller c.mat --plot fit.png")
    y, u = np.array(found["steady_output"]), np.ravel(found["steady_input"])
    np.testing.assert_allclose(y, 21 + HEATERS_GAIN @ u, atol=0.3)
    assert np.all(y < [50, 40]) and min(found["data"]["fit"]) > 0.95 and is_picture("fit.png")
    np.testing.assert_allclose(found["holding_input"], np.linalg.solve(HEATERS_GAIN, [29, 19]), rtol=0.03)
    np.testing.assert_array_equal(jnzs.load_controller("c.mat").settled_output, y)


def test_a_table_over_time_is_solved_saved_and_simulated():
    line = "moving-target.toml --dt 1 --horizon 3"
    found = report(f"solve {line} --terminal 1 --terminal-target 3 --target 0 --out plain.json")
    # At the last step, u_i = −(x⁺ − 3) with x⁺ = −x + u_1 + u_2.
    assert (found["K"][0][2][0][0], found["offset"][0][2][0]) == pytest.approx((-1 / 3, -1))

    found = report(f"solve {line} --out s.npz")
    # The target at t = 2 is paid for by x(2), which the inputs at t = 1 move: u_1 = −4 (x⁺ − 1) and u_2 = −x⁺.
    assert (found["offset"][0][1][0], found["offset"][1][1][0]) == pytest.approx((-4 / 3, 2 / 3))
    path = report("simulate moving-target.toml --dt 1 --solution s.npz --no-plot")
    assert path["cost"] == pytest.approx(found["cost"]) and "differ in horizon." in path["warnings"][0]


def test_a_leader_is_counted_from_1():
    Path("step.json").write_text(json.dumps({"A": 1, "B": [1, 1], "Q": [1, 1], "R": [1, 1], "dt": True, "leader": 2}))
    found = report("solve step.json --no-errors --out s.json")
    P = found["P"][0][0][0]
    assert found["reaction"][0][0][0] == pytest.approx(-P / (1 + P)) and jnzs.load_solution("s.json").leader == 1


def test_open_loop_play():
    found = report("solve game.json --open-loop --out s.json")
    # Each costate solves −2p + 1 − 2p² = 0.
    assert np.ravel(found["K"]) == pytest.approx((3**0.5 - 1) / 2) and found["unique"]
    assert jnzs.load_solution("s.json").unique


def test_structured_gains_use_only_what_each_player_sees():
    result = run("solve carts.json --graph [[2],[]] --out s.json")
    assert "local equilibrium" in result.stdout and re.search(r"sees:\n +x3 +x4\n +u2_1", result.stdout)
    saved = jnzs.load_solution("s.json")
    assert not saved.K[1][0, :2].any() and saved.K[0].all() and saved.gap[0] < 1e-8 < saved.gap[1]


def test_the_summary_cautions_against_a_zero_sum_trap():
    Path("robust.json").write_text(json.dumps({"A": 1, "B": [1, 1], "Q": [1, -1], "R": [[1, -0.81], [-1, 0.81]]}))
    result = run("solve robust.json")
    assert "Caution: This zero-sum game" in result.stdout and result.stderr.count("zero-sum") == 1
