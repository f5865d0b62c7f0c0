"""JAX's persistent compilation cache, in the user's cache folder."""

import contextlib
import glob
import os
import re
import stat
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

MAX_BYTES = 512 * 2**20

_ENTRIES = "*-cache"  # JAX names an entry after its program, then a hash.
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache(?: entry for '([^']+)')?")


def default_folder() -> Path:
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        root = Path.home() / "Library" / "Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "jnzs"


def use_cache(enabled: bool, folder: Path | None) -> None:
    """Keep compiled programs between runs. The cache only saves time, so a folder that fails is passed over."""
    turn_off_cache()
    if not enabled:
        return
    of_jax = jax.config.values["jax_compilation_cache_dir"] if folder is None else None
    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder.
        if of_jax and "://" in of_jax:  # A bucket has its own access rules.
            _turn_on(of_jax, None)
            return
        # We prune the folder, so it is a subfolder of our own.
        folder = Path(of_jax) if of_jax else (folder or default_folder()) / "compiled"
        _make_private(folder)
        folder = folder.resolve()
        if exposure := _exposure(folder):
            warnings.warn(
                f"The compilation cache is not used, because it holds machine code and {exposure}. Choose a private "
                "folder with --cache-dir, or give --no-cache.",
                stacklevel=1,
            )
            return
        if not of_jax:
            _prune(folder)
        _turn_on(str(folder), folder)


def turn_off_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def _turn_on(location: str, folder: Path | None) -> None:
    jax.config.update("jax_compilation_cache_dir", location)
    # A run is one large program and dozens of small ones, which add up to as much.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_compilation_cache", True)
    _replace_damaged_entries(folder)


def _make_private(folder: Path) -> None:
    """Create what is missing of the path, closed to others whatever the umask."""
    for missing in reversed([path for path in (folder, *folder.parents) if not path.is_dir()]):
        missing.mkdir(stat.S_IRWXU, exist_ok=True)


def _exposure(folder: Path) -> str:
    """How another user could put entries into the folder, or put another folder in its place; empty if none can."""
    if sys.platform == "win32":  # Its permissions are lists that `stat` does not show.
        return ""
    for path in folder, *folder.parents, *folder.glob(_ENTRIES):
        try:
            status = path.stat()
        except FileNotFoundError:  # Another run has just pruned it.
            continue
        if status.st_uid not in (0, os.geteuid()):
            return f"{path} belongs to another user"
        # In a sticky folder, such as /tmp, only its owner can rename or delete what is there.
        is_guarded = path in folder.parents and status.st_mode & stat.S_ISVTX
        is_hidden = path.parent == folder and not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
        if _others_can_write(status) and not (is_guarded or is_hidden):
            return f"other users can write to {path}"
    return ""


def _others_can_write(status: os.stat_result) -> bool:
    """Many systems give each user a group of the same name, and let that group write."""
    import grp
    import pwd

    if status.st_mode & stat.S_IWGRP:
        try:
            user = pwd.getpwuid(os.geteuid()).pw_name
            group = grp.getgrgid(status.st_gid)
        except KeyError:
            return True
        if {group.gr_name, *group.gr_mem} != {user}:
            return True
    return bool(status.st_mode & stat.S_IWOTH)


def _replace_damaged_entries(folder: Path | None) -> None:
    """JAX warns of an entry that it cannot read and compiles again, but it never writes over an entry.

    The warning names only the program, so all entries of that name are deleted, in time for the fresh one.
    """
    show = warnings.showwarning

    def intercept(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (trouble := _TROUBLE.match(str(message))):
            show(message, *details, **more)
        elif folder and trouble[1] == "reading" and trouble[2]:
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{glob.escape(trouble[2])}-{_ENTRIES}"):
                    entry.unlink()

    warnings.filterwarnings("always", _TROUBLE.pattern)
    warnings.showwarning = intercept


def _prune(folder: Path) -> None:
    """Drop the entries beyond MAX_BYTES that were used longest ago.

    JAX's own limit does not serve: in version 0.10, one entry without its time stamp stops all later writes.
    """
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob(_ENTRIES)]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
            total += status.st_size
            if total > MAX_BYTES:
                entry.unlink()
