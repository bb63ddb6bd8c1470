"""Partial results on disk."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import jax
from jax.sharding import Mesh

from jaxals import _archive
from jaxals._executor.options import Options
from jaxals._results.settings import versions
from jaxals._tools import files
from jaxals._tools.progress import Progress, reporter
from jaxals._tools.pytree import Tree

_ADVICE = "delete the file or name another to start afresh"
_WORK_PER_SAVE = 20  # saving takes at most a twentieth of the time, however large the file is


class Results(Protocol):
    """The results so far, of a sweep or of a study."""

    def share(self) -> float:
        """The fraction that is done."""

    def settle(self) -> None:
        """Completes an entry that was interrupted."""

    def saved(self) -> tuple[dict[str, Any], dict[str, Tree]]:
        """The fields of a checkpoint's header, and its arrays."""


class Checkpoint(NamedTuple):
    """A file, the least time between two saves, and the call that it belongs to."""

    path: Path
    seconds: float
    header: dict[str, Any]
    maker: str

    @classmethod
    def of(cls, options: Options, settings: Tree, identity: Tree, maker: str) -> Self:
        """The checkpoint that the options name."""
        header = {"settings": settings, "versions": versions(), "identity": identity}
        return cls(files.as_path(options.checkpoint, "checkpoint"), options.seconds, header, maker)

    def found(self) -> dict[str, Any] | None:
        """The header in the file, or None if there is no file yet. Another identity is refused."""
        # An empty file is a name that someone has reserved, as `tempfile` does.
        if not self.path.is_file() or self.path.stat().st_size == 0:
            return None
        found = _archive.read_header(self.path)
        if found["kind"] != "checkpoint":
            raise ValueError(f"checkpoint {self.path} holds a saved {found['kind']}; {_ADVICE}")
        if "identity" in found:
            ours, theirs = self.header["identity"], found["identity"]
            self.refuse(found, [name for name in ours if ours[name] != theirs.get(name)])
        return found

    def read(self, restore: Callable[[dict[str, Any], dict[str, Tree]], Tree]) -> Tree:
        """What `restore` makes of the header and the arrays. Its errors tell of a damaged file."""
        header, content = _archive.read(self.path)
        with _archive.reading(self.path):
            return restore(header, content)

    def write(self, results: Results) -> None:
        """Replaces the file."""
        fields, content = results.saved()
        header = self.header | fields | {"kind": "checkpoint", "done": results.share()}
        _archive.write(self.path, header, content)

    def refuse(self, found: dict[str, Any], changed: list[str]) -> None:
        """Raises if anything has changed since the header `found` was written."""
        if changed:
            then, now = (h["settings"] | h["versions"] for h in (found, self.header))
            details = [
                f"{name} was {then.get(name)!s:.40} and is {value!s:.40}"
                for name, value in (dict.fromkeys(then) | now).items()
                if value != then.get(name)
            ]
            raise ValueError(
                f"checkpoint {self.path} is from another {self.maker}, which differs in: "
                f"{'; '.join(changed)}{' (' + ', '.join(details) + ')' if details else ''}. "
                f"Repeat the call that made it, or {_ADVICE}"
            )


@contextlib.contextmanager
def watching(
    results: Results,
    checkpoint: Checkpoint | None,
    mesh: Mesh | None,
    progress: Progress,
    name: str,
) -> Iterator[Callable[[], None]]:
    """Yields what to call after each task: it saves the results if it is time to, and reports.

    They are also saved when the block ends, however it ends. Only the mesh's first process writes.
    """
    due, written = 0.0, results.share()
    if jax.process_index() != (0 if mesh is None else mesh.devices[0].process_index):
        checkpoint = None
    if checkpoint is not None and written < 1:
        files.check_writable(checkpoint.path)

    def save() -> None:
        nonlocal written
        results.settle()
        if checkpoint is not None and (done := results.share()) > written:
            checkpoint.write(results)
            written = done

    def after_task() -> None:
        nonlocal due
        if checkpoint is not None and (began := time.monotonic()) >= due:
            save()
            ended, least = time.monotonic(), checkpoint.seconds
            due = ended + (least and max(least, _WORK_PER_SAVE * (ended - began)))
        if progress:
            report(results.share())

    try:
        with reporter(progress, name) as report:
            if written:
                report(written)
            yield after_task
    finally:
        save()
