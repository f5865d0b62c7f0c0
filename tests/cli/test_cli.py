"""The commands, called as a user calls them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jnzs
from tests.cli.commands import CARTS, RECORD, RIG, X0, arrays, is_picture, report, run
from tests.reference import error

pytestmark = pytest.mark.usefixtures("examples")


def test_the_summary_the_json_and_the_files_agree():
    K, P = CARTS.nash()
    result = run("solve carts.json --out s.npz --out s.csv")
    assert result.exit_code == 0 and not result.stderr
    assert f"{K[1][0, 3]:.6g}" in result.stdout and f"cost {X0 @ P[0] @ X0:.6g}" in result.stdout
    poles = np.linalg.eigvals(CARTS.loop(K))
    assert all(f"{pole.real:.4g} +/- {abs(pole.imag):.4g}i" in result.stdout for pole in poles)
    found = report("solve carts.json")
    assert found["error"] < 1e-8 and f"error of the gains: about {found['error']:.0e}" in result.stdout
    assert found["success"] is True and found["residual"] < 1e-8 and error(found["P"], P) < 1e-9
    np.testing.assert_array_equal(jnzs.load_solution("s.npz").K, found["K"])
    np.testing.assert_array_equal(
        np.loadtxt("s.csv", delimiter=",", skiprows=1, usecols=range(2, 6))[:, None], found["K"]
    )


def test_warnings_stay_off_standard_output():
    Path("typo.json").write_text(json.dumps(RECORD | {"discont": 1}))
    result = run("solve typo.json --json")
    assert result.stderr.count("Did you mean 'discount'") == 1
    assert "discont" in json.loads(result.stdout)["warnings"][0]


@pytest.mark.slow
def test_noisy_logs_give_gains_within_their_error_bars():
    K = np.array(CARTS.nash()[0])
    rig = report(f"solve carts-costs.toml --log carts-rig.csv {RIG}")
    log = jnzs.read_log("carts-rig.csv", states=rig["states"], inputs=rig["inputs"])
    np.savetxt("b.csv", np.column_stack([log.t, log.x, *log.u]), header="t x1 x2 x3 x4 u1 u2")
    both = report("solve carts-costs.toml --log carts-log.csv b.csv")
    for found, samples in (rig, 401), (both, 1202):
        assert np.all(np.abs(found["K"] - K) < 4 * np.array(found["standard_errors"]))
        assert (found["data"]["samples"], found["data"]["rank"], found["warnings"]) == (samples, 6, [])
    assert np.all(np.less(both["standard_errors"], rig["standard_errors"]))
    assert np.abs(np.array(both["data"]["model"]["A"]) - CARTS.A).max() < 0.01
    summary = run("solve carts-costs.toml --log carts-log.csv -o K.csv -o s.json --plot fit.png").stdout
    assert "not for the plant" in summary and summary.count("\n    +/-") == 2 and is_picture("fit.png")
    table = np.genfromtxt("K.csv", delimiter=",", names=True)
    saved = np.array(json.loads(Path("s.json").read_text())["standard_errors"])
    np.testing.assert_array_equal(table["se_x3"], saved[:, 0, 2])


def test_columns_by_number_without_a_header_or_times():
    np.savetxt("bare.dat", np.loadtxt("carts-log.csv", delimiter=",", skiprows=2)[:, 1:])
    line = "solve carts-costs.toml --no-errors --log"
    found = report(f"{line} bare.dat --sample-time 0.05 --states 1,2,3,4 --inputs 5,6")
    assert error(found["K"], report(f"{line} carts-log.csv")["K"]) < 1e-8


def test_swapped_columns_are_told_so_without_standard_errors():
    result = run("solve carts-costs.toml --log carts-log.csv --states 6,7,2,3 --inputs 4,5 --hold held --no-errors")
    assert "No linear model explains" in result.stderr


def test_the_fitting_options_reach_the_fit():
    line = "solve carts-costs.toml --log carts-log.csv --no-errors --sensor-drift none --spikes none"
    data = report(f"{line} --operating-point 1,0,0,0,2,0 --delay 0.05")["data"]
    assert data["delay"] == pytest.approx([0.05, 0.05]) and data["sensor_drift"] is None
    assert np.hstack([data["operating_point"][key] for key in "xu"]) == pytest.approx([1, 0, 0, 0, 2, 0])


@pytest.mark.slow
def test_an_excitation_played_on_the_plant_gives_its_gains():
    assert run("excite carts.json --dt 0.05 --amplitude 1,3 --offset 0,5 -o plan.csv").exit_code == 0
    assert Path("plan.csv").read_text() == run("excite carts.json --dt 0.05 --amplitude 1,3 --offset 0,5").stdout
    plan = np.loadtxt("plan.csv", delimiter=",", skiprows=1)
    assert 2 <= plan[:, 2].min() < 3 and 7 < plan[:, 2].max() <= 8
    step = scipy.linalg.expm(0.05 * np.block([[CARTS.A, *CARTS.B], [np.zeros((2, 6))]]))[:4]
    x = [X0]
    for u in plan[:-1, 1:]:
        x.append(step @ np.r_[x[-1], u])
    np.savetxt("run.csv", np.hstack([plan, x]), header="t u1_1 u2_1 x1 x2 x3 x4")
    assert error(report("solve carts-costs.toml --log run.csv")["K"], CARTS.nash()[0]) < 1e-8

    found = report("solve carts-costs.toml --log run.csv --discrete --no-errors")
    (A, *B), K = np.split(step, [4, 5], 1), arrays(found["K"])
    loop = A - B[1] @ K[1]
    P = scipy.linalg.solve_discrete_are(loop, B[0], CARTS.Q[0], 1)
    assert found["dt"] == pytest.approx(0.05) and error(K[:1], [B[0].T @ P @ loop / (1 + B[0].T @ P @ B[0])]) < 1e-8


def test_a_log_that_is_not_exciting_reports_its_rank():
    rows = np.loadtxt("carts-log.csv", delimiter=",", skiprows=2)
    np.savetxt("copied.csv", rows[:, [0, 1, 2, 3, 4, 5, 5]], header="t x1 x2 x3 x4 u1 u2")
    found = report("solve carts-costs.toml --log copied.csv --out s.json", status=1)
    assert (found["success"], found["status"], found["K"]) == (False, "NOT_EXCITING", None)
    assert found["data"]["rank"] < 6 and not Path("s.json").exists()


def test_a_glitch_is_placed_by_file_and_time():
    rows = np.loadtxt("carts-log.csv", delimiter=",", skiprows=2)
    rows[400:, 1:] = rows[:401, 1:].copy()
    np.savetxt("reset.csv", rows, header="t x1 x2 x3 x4 u1 u2")
    result = run("solve carts-costs.toml --log carts-log.csv reset.csv --no-errors")
    assert "t = 19.95 in run 2" in result.stderr and "run 2 is reset.csv" in result.stdout


def test_a_discount_in_the_file_or_as_an_option():
    Path("slow.json").write_text(json.dumps(RECORD | {"discount": 0.4}))
    for line, rate in ("slow.json", 0.4), ("slow.json --discount 1", 1):
        assert error(report(f"solve {line}")["K"], CARTS.but(A=CARTS.A - rate / 2 * np.eye(4)).nash()[0]) < 1e-9


@pytest.mark.slow
def test_cross_terms_meet_each_players_first_order_condition():
    found = report("solve three-equilibria.toml --cross '[[0.3, 0], null]' --input-cross '[null, [[null, 0.2], null]]'")
    (k1, k2), (p1, p2) = np.ravel(found["K"]), np.ravel(found["P"])
    assert (k1, k2) == pytest.approx((p1 + 0.3, p2 - 0.2 * k1))


@pytest.mark.slow
def test_all_equilibria_and_a_start_that_picks_one():
    found = report("solve three-equilibria.toml --all --out all.json")
    gains = sorted(np.ravel(one["K"]).tolist() for one in found["equilibria"])
    # 2 p (a − q) − p² + 1 = 0 and its mirror image hold where p = q, or where p + q = 2a and p q = 1.
    low, middle, high = 2 - 3**0.5, (2 + 7**0.5) / 3, 2 + 3**0.5
    np.testing.assert_allclose(gains, [[low, high], [middle, middle], [high, low]], rtol=1e-8)
    saved = jnzs.load_solution("all.json")
    assert found["complete"] and saved.complete and len(saved) == 3
    jnzs.save_solution("last.json", saved[2])
    assert error(report("solve three-equilibria.toml --k0 last.json")["K"], saved[2].K) < 1e-8
    assert error(report("solve three-equilibria.toml --k0 [3,0.3]")["K"], [high, low]) < 1e-8


def test_the_papers_solver_keeps_its_history():
    found = report("solve carts.json --solver lyapunov --max-steps 80")
    assert len(found["history"]) == 80 and found["history"][-1] is None and found["success"]


def test_a_finite_horizon_in_discrete_time_is_saved_and_simulated():
    line = "three-equilibria.toml --dt 0.5"
    found = report(f"solve {line} --horizon 1 --terminal 3 --out f.json --out f.csv")
    assert found["t"] == [0, 0.5, 1] and np.ravel(found["K"][0])[1] == pytest.approx(6 / 7)  # k = 3 (2 − 2k).
    assert Path("f.csv").read_text().splitlines()[0] == "t,player,input,x1"
    assert report(f"simulate {line} --solution f.json --no-plot")["cost"] == pytest.approx(found["cost"])


@pytest.mark.slow
def test_cooperation_the_front_and_the_price_of_anarchy():
    found = report("solve three-equilibria.toml --weights 1,3")
    P = scipy.linalg.solve_continuous_are(2, [[1, 1]], 4, np.diag([1, 3]))
    assert error(found["K"], [P, P / 3]) < 1e-9
    found = report("solve three-equilibria.toml --price-of-anarchy --pareto front.png")
    least = scipy.linalg.solve_continuous_are(2, [[1, 1]], 2, np.eye(2)).item()
    assert found["price_of_anarchy"] == pytest.approx(2 * (2 + 7**0.5) / 3 / least) and is_picture("front.png")


def test_a_simulation_follows_the_closed_loop():
    result = run("simulate carts.json --duration 2 --out path.csv")
    assert result.exit_code == 0 and not result.stderr and is_picture("simulation.png")
    log, K = jnzs.read_log("path.csv"), CARTS.nash()[0]
    np.testing.assert_allclose(log.x[-1], scipy.linalg.expm(2 * CARTS.loop(K)) @ X0, rtol=1e-8)
    np.testing.assert_allclose(log.u[1], -log.x @ K[1].T, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R": [100, 50]}, "differ in R."),
        ({"discount": 0.1, "horizon": 3}, "differ in discount, horizon."),
        ({"A": (CARTS.A * 1.01).tolist()}, "another plant"),
        ({"x0": [0, 1, 0, 0]}, None),
    ],
)
def test_a_solution_for_another_game_draws_a_warning(change, message):
    assert run("solve carts.json --out s.mat").exit_code == 0
    Path("changed.json").write_text(json.dumps(RECORD | change))
    warnings = report("simulate changed.json --solution s.mat --duration 2 --no-plot")["warnings"]
    assert [message in warning for warning in warnings] == [True] if message else not warnings


@pytest.mark.parametrize("suffix", [".csv", ".json", ".npz", ".mat"])
def test_a_command_replaces_its_own_kind_of_output_only(suffix):
    lines = "solve carts.json", "simulate carts.json --duration 2 --no-plot", "excite carts.json"
    for k, line in enumerate(lines):
        assert run(f"{line} --out {k}{suffix}").exit_code == 0
    for k, line in enumerate(lines):
        assert [run(f"{line} --out {other}{suffix}").exit_code for other in range(3)] == [j != k for j in range(3)]
    assert run(f"{lines[2]} --out 0{suffix} --force").exit_code == 0


def test_a_path_is_written_in_the_format_of_its_name():
    for name in "path.csv", "path.mat":
        run(f"simulate carts.json --duration 2 --no-plot --out {name}")
    table, variables = np.loadtxt("path.csv", delimiter=",", skiprows=1), scipy.io.loadmat("path.mat")
    np.testing.assert_array_equal(np.hstack([variables[name] for name in ("t", "x", "u1", "u2")]), table)
    np.testing.assert_array_equal(jnzs.read_log("path.mat").x, table[:, 1:5])


def test_noise_follows_the_seed():
    line = "simulate three-equilibria.toml --process-noise 0.1 --no-plot"
    first, again, other = (report(f"{line} --seed {seed}")["x"] for seed in (1, 1, 2))
    assert first == again != other and first[0] == [1]


def test_names_from_a_log_never_become_formulas():
    Path("odd.csv").write_text(Path("carts-log.csv").read_text().replace("x1", "=1+2").replace("u2_1", "@F"))
    assert not run("solve carts-costs.toml --log odd.csv --states =1+2,x2,x3,x4 --inputs u1_1,@F -o K.csv").exit_code
    rows = list(csv.reader(Path("K.csv").read_text().splitlines()))
    assert (rows[0][2], rows[2][1]) == ("'=1+2", "'@F")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.json", "absent.json: No such file"),
        ("solve carts-costs.toml", "no plant"),
        ("solve carts-log.csv", "not a JSON, TOML"),
        ("solve carts.json --out ./carts.json", "also an input"),
        ("solve carts-costs.toml --log carts-log.csv --out carts-log.csv", "also an input"),
        ("solve carts.json --out nowhere/s.json", "no folder"),
        ("solve carts.json --out s.pkl", "must end in"),
        ("solve carts-costs.toml --log carts-rig.csv", "no column 'x1'"),
        ("solve carts-costs.toml --log carts-log.csv --log ./carts-log.csv", "given twice"),
        ("solve carts-costs.toml --log carts-log.csv --dt 0.1", "0.05 apart"),
        ("solve heaters-costs.toml --log carts-log.csv", "4 state columns"),
        ("solve carts-costs.toml --log carts-log.csv --inputs 6", "by R the players have [1, 1]"),
        ("solve carts-costs.toml --log carts-log.csv --order 2", "without --outputs"),
        ("solve carts-costs.toml --log carts-log.csv --drift 1,1,1,1", "operating point"),
        ("solve carts.json --plot fit.png", "without --log"),
        ("solve carts.json --controller c.json", "without --outputs"),
        ("solve carts.json --leader 3", "from 1 to 2"),
        ("solve carts.json --leader 1 --open-loop", "a leader and open-loop play"),
        ("solve carts.json --structured --target 1", "target"),
        ("solve carts.json --leader 1 --all", "--all is not supported with a leader"),
        ("solve moving-target.toml --horizon inf", "need a finite horizon"),
        ("solve carts-costs.toml --log carts-log.csv --out carts.json", "--force"),
        ("solve carts.json --out carts-log.csv", "--force"),
        ("simulate carts.json --out carts-log.csv", "--force"),
        ("excite carts.json --out carts-log.csv", "--force"),
        ("excite carts.json --out inputs.xlsx", "must end in"),
        ("solve carts.json --states a,b", "--states is not supported without --log"),
        ("solve carts.json --horizon 1 --cooperative", "Cooperation and a finite horizon"),
        ("solve carts.json --horizon 1 --all", "--all is not supported"),
        ("solve carts.json --horizon 1 --dt 0.3", "whole number of steps"),
        ("solve carts.json --terminal 1", "no horizon"),
        ("solve carts.json --solver data", "logs of states only"),
        ("solve carts.json --weights 1,2,3", "a number per player"),
        ("solve three-equilibria.toml --k0 [0,0]", "does not stabilise"),
        ("simulate carts.json --observers", "sensor noise"),
        ("simulate carts.json --out carts.json", "also an input"),
        ("excite carts.json --out carts.json", "also an input"),
        ("excite carts.json --intervals 3", "at least 14"),
        ("excite carts.json --duration 1e30", "the limit"),
    ],
)
def test_a_failure_is_one_short_message_and_changes_nothing(line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(line)
    last = result.stderr.splitlines()[-1]
    assert result.exit_code == 1 and last.startswith("Error: ") and message in last
    assert before == {path: path.read_bytes() for path in Path().iterdir()}
