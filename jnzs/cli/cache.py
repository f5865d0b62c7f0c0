"""JAX's persistent compilation cache, in the user's cache folder."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import jax

MAX_BYTES = 512 * 2**20


def default_folder() -> Path:
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        root = Path.home() / "Library" / "Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "jnzs"


def use_cache(enabled: bool, folder: Path | None) -> None:
    """Keep compiled programs between runs. The cache only saves time, so no trouble with it is ever reported."""
    jax.config.update("jax_enable_compilation_cache", False)
    if not enabled:
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder.
        if folder is not None or not jax.config.values["jax_compilation_cache_dir"]:
            # Entries are machine code, so the folder is private; it is our own subfolder, because we prune it.
            folder = (folder or default_folder()) / "compiled"
            folder.mkdir(0o700, parents=True, exist_ok=True)
            _prune(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
        # A run is one large program and dozens of small ones, which add up to as much.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_enable_compilation_cache", True)


def _prune(folder: Path) -> None:
    """Drop the oldest entries beyond MAX_BYTES."""
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > MAX_BYTES:
                entry.unlink()
