import numpy as np
import pytest

import jnzs
from jnzs.files.logs import table


def as_rows(log):
    return np.column_stack([log.t, log.x, *log.u, *(log.y or ())])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return as_rows(jnzs.read_log(path, **options))

    return read


@pytest.fixture
def long_rows(rng, monkeypatch):
    """Enough rows for many blocks, so that the fast parser reads most of them."""
    monkeypatch.setattr(table, "BLOCK", 2000)
    rows = rng.normal(size=(400, 5)) * 10.0 ** rng.integers(-6, 6, (400, 5))
    return np.column_stack([np.arange(400) / 8, rows[:, 1:]])
