import re

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from jnzs.cli import main


@pytest.mark.slow
def test_the_demo_solves_from_data_and_saves_its_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = CliRunner().invoke(main, ["--no-cache", "demo", "--out", "figures"])
    assert run.exit_code == 0, run.output
    assert "K[1] = " in run.output
    assert float(re.search(r"model-based gains: (\S+)", run.output)[1]) < 1e-8
    start, end = map(float, re.search(r"goes from (\S+) to (\S+)", run.output).groups())
    assert end < start / 3
    assert end < 3 * float(re.search(r"at\s+the\s+end\s+is\s+([\d.]+\d)", run.output)[1]) and "one draw" in run.output
    for name in ("convergence", "states", "estimates"):
        assert imread(tmp_path / "figures" / f"{name}.png").std() > 0
