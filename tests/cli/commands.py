"""Call the commands as a user does, on the examples of the manual."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from jnzs.cli import main
from tests.reference import Plain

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
