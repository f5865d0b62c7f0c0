"""`jnzs ensemble` in real processes: killed and resumed, on two devices, and in two processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from jnzs.cli.ensemble import ensemble
from jnzs.files.ensemble import EnsembleFolder

GAMES = 1001  # Many chunks, and a short one at the end.
SIZE = "--games", GAMES, "--states", 2


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    cache, started = tmp_path_factory.mktemp("cache"), []
    # gRPC would send even loopback traffic to a proxy.
    environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # Compiling is most of the work here.

    def launch(*options):
        command = [sys.executable, "-m", "jnzs", "--cache", "--cache-dir", cache, "ensemble", "--json", *SIZE, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(list(map(str, command)), env=environment, **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def finish(process):
    output, errors = process.communicate(timeout=280)
    assert process.returncode == 0, errors
    return output


@pytest.fixture(scope="module")
def uninterrupted(launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "run"
    summary = json.loads(finish(launch("--cores", 2, "--chunk", 8, "--out", folder, "--plot", folder / "plot.svg")))
    assert "Stability margin" in (folder / "plot.svg").read_text()
    assert summary["games"] == GAMES and summary["share_solved"] > 0.99
    return summary, EnsembleFolder(folder).read()


@pytest.mark.slow
def test_a_killed_run_resumes_with_nothing_lost_or_repeated(launch, uninterrupted, tmp_path):
    options = "--cores", 2, "--chunk", 8, "--out", tmp_path
    process = launch(*options)
    while len(list(tmp_path.glob("chunks/*.npz"))) < 3:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.kill()
    process.wait()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunks/*.npz")}
    assert len(kept) < GAMES // 8

    assert json.loads(finish(launch(*options))) == uninterrupted[0]
    jax.tree.map(np.testing.assert_array_equal, EnsembleFolder(tmp_path).read(), uninterrupted[1])
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert sum(len(np.load(path)["status"]) for path in tmp_path.glob("chunks/*.npz")) == GAMES


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(launch, uninterrupted, tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen on the host's own address, which is not a loopback address here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = "--cores", 1, "--chunk", 14, "--out", tmp_path, "--coordinator", f"127.0.0.1:{port}", "--processes", 2
    first, second = map(finish, [launch(*options, "--process-id", k) for k in range(2)])
    assert json.loads(first)["statuses"] == uninterrupted[0]["statuses"]
    assert second == ""
    found, expected = EnsembleFolder(tmp_path).read(), uninterrupted[1]
    np.testing.assert_array_equal(found.result.code, expected.result.code)
    np.testing.assert_allclose(found.margin, expected.margin, 1e-7)
    np.testing.assert_allclose(found.price_of_anarchy, expected.price_of_anarchy, 1e-7)


def test_single_precision_keeps_the_whole_seed(monkeypatch):
    calls = []
    jax.devices()
    monkeypatch.setattr(
        "jnzs.cli.ensemble.solve_ensemble", lambda key, *_, **__: calls.append((key, jax.numpy.ones(1).dtype))
    )
    assert CliRunner().invoke(ensemble, ["--float32", "--seed", str(2**32 + 5)]).exit_code == 0
    [(key, dtype)] = calls
    assert (jax.random.key_data(key).tolist(), dtype) == ([1, 5], np.float32)


@pytest.mark.parametrize(
    "options, reason",
    [
        (["--games", "1.5"], "not a whole number"),
        (["--solutions"], "needs --out"),
        (["--states", "5000"], "5,000 states, but the limit is 2,000"),
        (["--plot", "summary.txt"], "ends in .png"),
        (["--processes", "2"], "Give all three"),
        (["--coordinator", "127.0.0.1", "--processes", "2", "--process-id", "0"], "HOST:PORT"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, reason):
    jax.devices()  # With the backend running, the command cannot change the other tests' devices.
    result = CliRunner().invoke(ensemble, options)
    assert result.exit_code == 2 and reason in result.output
