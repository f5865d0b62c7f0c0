"""A command replaces its own kind of output, and nothing else."""

import pytest

from jnzs.files.replacing import require_replaceable
from jnzs.files.series import EXCITATION


@pytest.mark.parametrize("measured", ["x1", "T", "level"])
def test_a_log_without_times_is_no_excitation(tmp_path, measured):
    path = tmp_path / "run.csv"
    path.write_text("t,u1_1,u2_1\n0.0,1.0,2.0\n")
    require_replaceable(path, EXCITATION, ["t", "u1_1"])
    path.write_text(f"{measured},u1_1,u2_1\n0.0,1.0,2.0\n")
    with pytest.raises(ValueError, match="--force"):
        require_replaceable(path, EXCITATION, ["t", "u1_1", "u2_1"])
