"""Output files that are written whole or not at all."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO


def as_path(path: Any, name: str = "path") -> Path:
    """Returns a file's name as a `Path`, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's name, got {type(path).__name__}")
    if not os.fspath(path):
        raise ValueError(f"{name} must be a file's name, got an empty string")
    return Path(os.path.expanduser(os.fsdecode(path)))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raises the OSError that `whole(path)` would, and leaves nothing behind."""
    if not _is_stream(target := _target(path)):
        draft, file = _open_draft(target)
        file.close()
        draft.unlink()


@contextlib.contextmanager
def whole(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a binary file that takes the place of `path` only if the block ends well.

    A symbolic link is followed, and a file that is replaced keeps its permissions. A pipe or a
    device, such as /dev/stdout, cannot be replaced and is written directly.
    """
    if _is_stream(target := _target(path)):
        with open(target, "ab") as stream:
            yield stream
        return
    draft, file = _open_draft(target)
    try:
        with file:
            with contextlib.suppress(OSError):  # a new file, or a disk without permissions
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _target(path: Any) -> Path:
    given = as_path(path)
    if given.is_dir() or os.fsdecode(path).endswith(("/", os.sep)):
        raise _refusal(errno.EISDIR, given, "it is a folder; name a file in it")
    if given.exists() and not os.access(given, os.W_OK):
        raise _refusal(errno.EACCES, given, "it is read-only; choose another name")
    return Path(os.path.realpath(given)) if given.is_symlink() and not _is_stream(given) else given


def _is_stream(path: Path) -> bool:
    # A descriptor's name stands for the open file, even if the shell has pointed it at a disk.
    descriptor = str(path) in ("/dev/stdout", "/dev/stderr") or path.parent == Path("/dev/fd")
    return path.exists() and (descriptor or not path.is_file())


def _open_draft(target: Path) -> tuple[Path, BinaryIO]:
    # Beside the target, since a rename is atomic only within one file system.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
    try:
        return draft, open(draft, "xb")
    except FileNotFoundError:
        cause = f"the folder {target.parent} does not exist; create it first"
        raise _refusal(errno.ENOENT, target, cause) from None
    except OSError as error:
        cause = f"{error.strerror} in {target.parent}; choose another folder"
        raise _refusal(error.errno, target, cause) from None


def _refusal(number: int | None, path: Path, cause: str) -> OSError:
    refusal = type(OSError(number, ""))(f"cannot write {path}: {cause}")
    refusal.errno = number
    return refusal
