"""The compilation cache of the command line."""

import os
import subprocess
import sys

import jax
import pytest

from jnzs.cli import cache

PROBE = """
import jax, sys
from jnzs.cli import main

@main.command()
def probe():
    jax.config.update("jax_num_cpu_devices", 3)
    print(jax.device_count(), jax.numpy.ones(2).dtype, "matplotlib" in sys.modules)

main(["--cache", "--cache-dir", sys.argv[1], "probe"])
"""


def probe(folder):
    result = subprocess.run([sys.executable, "-c", PROBE, folder], capture_output=True, text=True, check=True)
    assert (result.stdout.split(), result.stderr) == (["3", "float64", "False"], "")


@pytest.fixture
def settings(monkeypatch):
    """What `use_cache` would set, without changing the cache of the other tests."""
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    yield settings
    monkeypatch.undo()


def test_entries_are_reused_and_a_truncated_one_is_replaced(tmp_path):
    probe(tmp_path)
    damaged, *others = sorted(tmp_path.glob("compiled/*-cache"))
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[: len(whole) // 2])
    written = [entry.stat().st_mtime_ns for entry in others]
    probe(tmp_path)
    assert damaged.stat().st_size > 0.9 * len(whole)
    assert others and [entry.stat().st_mtime_ns for entry in others] == written


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_made_is_harmless(tmp_path, settings):
    (tmp_path / "file").touch()
    cache.use_cache(True, tmp_path / "file")
    assert settings == {"jax_enable_compilation_cache": False}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["", "compiled", "compiled/a-cache"])
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, settings, name):
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled").chmod(0o755)
    (tmp_path / "compiled" / "a-cache").touch(0o644)
    (tmp_path / name).chmod(0o777)
    with pytest.warns(UserWarning, match=f"machine code and other users can write to {tmp_path / name}. "):
        cache.use_cache(True, tmp_path)
    assert not settings["jax_enable_compilation_cache"]
    (tmp_path / name).chmod(0o755)
    cache.use_cache(True, tmp_path)
    assert settings["jax_enable_compilation_cache"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_the_folder_of_jax_itself_is_checked_too(tmp_path, settings, monkeypatch):
    tmp_path.chmod(0o1777)
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: {"jax_compilation_cache_dir": str(tmp_path)}))
    with pytest.warns(UserWarning, match="other users can write"):
        cache.use_cache(True, None)
    assert not settings["jax_enable_compilation_cache"]


def test_the_cache_drops_its_oldest_entries_only(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    for age, name in enumerate(["c-cache", "b-cache", "a-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    cache._prune(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b-cache", "c-cache", "notes"]
