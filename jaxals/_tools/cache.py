"""JAX's persistent cache of compiled programs, kept private, bounded and free of damaged entries.

JAX runs whatever machine code it finds in the folder, and never replaces an entry that it cannot
read. So an entry that proves whole gets a checksum in a file beside it, and any other is deleted.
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

from jaxals._backend.versions import is_whole_cache_entry, reset_cache
from jaxals._tools import checks

_MOST_BYTES = 2**26
_BLOCK = 4096  # a file takes at least this much of a disk
_ENTRIES = "*-cache"  # JAX's names
_CHECKSUM = ".crc32"
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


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
            _tidy(folder)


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
        chosen = os.environ.get("JAXALS_CACHE_DIR")
        base = Path(chosen or platformdirs.user_cache_dir("jaxals", False)).expanduser().resolve()
        folder = base / "compiled"
        base.mkdir(0o700, parents=True, exist_ok=True)
        if not chosen:
            base.chmod(0o700)
        if shared := _shared_folder(base):
            checks.warn(
                f"compiled programs are not cached, because other users can write to {shared} and "
                "so could plant code there; set JAXALS_CACHE_DIR to a folder of your own"
            )
            return None
        folder.mkdir(0o700, exist_ok=True)
        if hasattr(os, "getuid"):
            status = folder.lstat()
            if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode):
                return None
            if status.st_mode & _OTHERS_WRITE:
                for entry in folder.glob(_ENTRIES):
                    entry.unlink(missing_ok=True)
            folder.chmod(0o700)
        _tidy(folder)  # the last process may have been killed before it could
    except (OSError, RuntimeError):  # the latter: there is no home folder
        return None
    return folder


def _shared_folder(base: Path) -> Path | None:
    """`base` if others can write to it, or a folder above in which anyone can replace it."""
    if not hasattr(os, "getuid"):  # on Windows, a folder inherits the rights of the profile
        return None
    if base.stat().st_mode & _OTHERS_WRITE or base.stat().st_uid not in (0, os.getuid()):
        return base
    bits = stat.S_IWOTH | stat.S_ISVTX  # in a sticky folder, such as /tmp, only the owner can
    return next((up for up in base.parents if up.stat().st_mode & bits == stat.S_IWOTH), None)


def _tidy(folder: Path) -> None:
    """Deletes the damaged entries, and the oldest ones until the rest fit."""
    total = 0
    found = {}
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # another process may be tidying too
            found[entry] = entry.stat()
    for entry in sorted(found, key=lambda entry: -found[entry].st_mtime_ns):
        total += found[entry].st_size + 2 * _BLOCK
        if total > _MOST_BYTES or not _is_sound(entry):
            entry.unlink(missing_ok=True)
    for checksum in folder.glob(_ENTRIES + _CHECKSUM):
        if not checksum.with_suffix("").exists():
            checksum.unlink(missing_ok=True)


def _is_sound(entry: Path) -> bool:
    """Compares an entry with its checksum. A new entry that is whole is given one first."""
    kept = entry.with_name(entry.name + _CHECKSUM)
    try:
        content = entry.read_bytes()
        checksum = b"%08x" % zlib.crc32(content)
        if not kept.exists() and is_whole_cache_entry(content):
            kept.write_bytes(checksum)
        return kept.read_bytes() == checksum
    except OSError:
        return False
