"""The commands, called as a user calls them."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from click.testing import CliRunner

import jnzs
from jnzs.cli import cache, main
from tests.reference import Plain, error

EXAMPLES = Path(__file__).parents[2] / "notebooks" / "data"
RECORD = json.loads((EXAMPLES / "carts.json").read_text())
CARTS = Plain(
    np.array(RECORD["A"], float),
    list(np.array(RECORD["B"], float)),
    list(np.array(RECORD["Q"], float)),
    [list(row) for row in np.array(RECORD["R"], float)[..., None, None]],
)
RIG = "--states 'pos 1,speed 1,pos 2,speed 2' --inputs 'force 1,force 2'"
X0 = np.array(RECORD["x0"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for path in *EXAMPLES.glob("carts*"), EXAMPLES / "three-equilibria.toml":
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, ["--no-cache", *shlex.split(line)], catch_exceptions=False)


def report(line, status=0):
    result = run(line + " --json")
    assert result.exit_code == status, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def arrays(entries):
    return [np.array(entry) for entry in entries]


def is_picture(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_the_summary_the_json_and_the_files_agree():
    K, P = CARTS.nash()
    result = run("solve carts.json --out s.npz --out s.csv")
    assert result.exit_code == 0 and not result.stderr
    assert f"{K[1][0, 3]:.6g}" in result.stdout and f"cost {X0 @ P[0] @ X0:.6g}" in result.stdout
    found = report("solve carts.json")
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
    summary = run("solve carts-costs.toml --log carts-log.csv").stdout
    assert "rank 6 of 6" in summary and summary.count("+/-") == 2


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
    assert "t = 19.95 in reset.csv" in run("solve carts-costs.toml --log reset.csv --no-errors").stderr


def test_a_discount_in_the_file_or_as_an_option():
    Path("slow.json").write_text(json.dumps(RECORD | {"discount": 0.4}))
    for line, rate in ("slow.json", 0.4), ("slow.json --discount 1", 1):
        assert error(report(f"solve {line}")["K"], CARTS.but(A=CARTS.A - rate / 2 * np.eye(4)).nash()[0]) < 1e-9


def test_cross_terms_meet_each_players_first_order_condition():
    found = report("solve three-equilibria.toml --cross '[[0.3, 0], null]' --input-cross '[null, [[null, 0.2], null]]'")
    (k1, k2), (p1, p2) = np.ravel(found["K"]), np.ravel(found["P"])
    assert (k1, k2) == pytest.approx((p1 + 0.3, p2 - 0.2 * k1))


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
        ("solve three-equilibria.toml --log carts-log.csv", "4 state columns"),
        ("solve carts.json --states a,b", "--states is not supported without --log"),
        ("solve carts.json --horizon 1 --cooperative", "Cooperation is not supported with a finite horizon"),
        ("solve carts.json --horizon 1 --all", "--all is not supported"),
        ("solve carts.json --horizon 1 --dt 0.3", "whole number of steps"),
        ("solve carts.json --terminal 1", "no horizon"),
        ("solve carts.json --solver data", "logs only"),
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


def test_a_repeat_run_compiles_nothing_and_is_quiet(tmp_path):
    def entries():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/compiled/*")}

    command = [sys.executable, "-m", "jnzs", "--cache", "--cache-dir", "cache", "excite", "carts.json"]
    first = subprocess.run(command, capture_output=True, check=True)
    compiled = entries()
    second = subprocess.run(command, capture_output=True, check=True)
    assert compiled and entries() == compiled and first.stdout == second.stdout and not first.stderr + second.stderr


def test_an_unwritable_cache_is_harmless_and_the_backend_waits_for_the_command():
    script = (
        "import jax, sys; from jnzs.cli import main\n"
        "main.command('probe')(lambda: print(jax.config.update('jax_num_cpu_devices', 3) or jax.device_count(), "
        "jax.numpy.ones(2).dtype, 'matplotlib' in sys.modules))\n"
        "main(['--cache', '--cache-dir', 'carts.json', 'probe'])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["3", "float64", "False"] and not result.stderr


def test_the_cache_drops_its_oldest_entries_only(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    for age, name in enumerate(["c-cache", "b-cache", "a-cache"]):
        Path(name).write_bytes(bytes(10))
        os.utime(name, (100 - age, 100 - age))
    cache._prune(tmp_path)
    assert (
        sorted(path.name for path in Path().glob("*-cache")) == ["b-cache", "c-cache"] and Path("carts.json").exists()
    )
