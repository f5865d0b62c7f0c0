import shutil

import pytest

from tests.cli.commands import EXAMPLES


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """Work in a folder with copies of the examples."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
