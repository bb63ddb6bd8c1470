"""JAX's persistent cache of compiled programs, kept private, bounded and free of damaged entries.

JAX runs whatever machine code it finds in the folder, and never replaces an entry that it cannot
read. So each entry gets a checksum in a file beside it, and one that fails it is deleted unread.
"""

import atexit
import contextlib
import os
import stat
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from jaxals._backend.versions import reset_cache

_MOST_BYTES = 2**26
_BLOCK = 4096  # a file takes at least this much of a disk
_ENTRIES = "*-cache"  # JAX's names
_CHECKSUM = ".crc32"


@contextlib.contextmanager
def persistent() -> Iterator[None]:
    """Keeps the programs that the block compiles for later processes, if a folder can be had.

    A cache that the user has set up or turned off in JAX is left as it is.
    """
    before = dict(jax.config.values)
    wanted = before["jax_enable_compilation_cache"] and not before["jax_compilation_cache_dir"]
    if not wanted or (folder := _prepared()) is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": -1,  # JAX's own bound needs the filelock package
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_enable_xla_caches": "none",  # these would escape the bound
        "jax_raise_persistent_cache_errors": False,
    }
    try:
        _apply(settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _apply({name: before[name] for name in settings})
        with contextlib.suppress(OSError):
            _trim(folder)
            _write_checksums(folder)


def keep_until_exit() -> None:
    """`persistent`, for the rest of the process."""
    stack = contextlib.ExitStack()
    stack.enter_context(persistent())
    atexit.register(stack.close)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX reads the settings only once


def _prepared() -> Path | None:
    """A folder that is this user's alone and holds only sound entries, or None."""
    try:
        base = os.environ.get("JAXALS_CACHE_DIR") or platformdirs.user_cache_dir("jaxals", False)
        folder = Path(base).expanduser().absolute() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        exposed = False
        if hasattr(os, "getuid"):  # on Windows, the folder inherits the rights of the profile
            status = folder.lstat()
            if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode):
                return None
            exposed = bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
            folder.chmod(0o700)
        for entry in _entries(folder):
            if exposed or not _is_sound(entry):
                _remove(entry)
    except (OSError, RuntimeError):  # the latter: there is no home folder
        return None
    return folder


def _entries(folder: Path) -> set[Path]:
    """Every entry, including those of which only the checksum is left."""
    return {*folder.glob(_ENTRIES), *(p.with_suffix("") for p in folder.glob(_ENTRIES + _CHECKSUM))}


def _checksum_path(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _is_sound(entry: Path) -> bool:
    try:
        return _checksum_path(entry).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _checksum_path(entry).unlink(missing_ok=True)


def _write_checksums(folder: Path) -> None:
    for entry in folder.glob(_ENTRIES):
        if not _checksum_path(entry).exists():
            _checksum_path(entry).write_bytes(_checksum(entry))


def _trim(folder: Path) -> None:
    """Deletes the oldest entries until the rest fit."""
    found = {entry: entry.stat() for entry in folder.glob(_ENTRIES)}
    total = 0
    for entry in sorted(found, key=lambda entry: -found[entry].st_mtime_ns):
        total += found[entry].st_size + 2 * _BLOCK
        if total > _MOST_BYTES:
            _remove(entry)
