"""Partial results on disk."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxals import _archive
from jaxals._sweep.older_checkpoints import Older
from jaxals._sweep.partial_results import PartialResults
from jaxals._sweep.tasks import Task
from jaxals._tools import files
from jaxals.methods._state import State

Save = Callable[[], None]

_RESULTS = ("values", "means", "totals", "final")
_STATES = ("final", "pending", "failed")
_FIELDS = ("values", "means", "totals", *_STATES)
_ADVICE = "delete the file or name another to start afresh"
_WORK_PER_SAVE = 20  # saving takes at most a twentieth of the time, however large the file is


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file, the least time between two saves, and a header that holds the sweep's identity."""

    path: Path
    seconds: float
    header: dict[str, Any]
    maker: str = "sweep"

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

    def resumed(self, empty: PartialResults, state: State, older: Older) -> PartialResults:
        """A sweep's results in the file, or `empty` if there is no file yet.

        `state` has the structure of a state. `older` tells how a file without an identity differs.
        """
        if (found := self.found()) is None:
            return empty
        if "identity" not in found:
            self.refuse(found, older.differences(found))
        header, content = _archive.read(self.path)
        with _archive.reading(self.path):
            last = Task(*(range(*header["last"][axis]) for axis in Task._fields))
            fields = {name: content[name] for name in _FIELDS}
            alike = _shapes(fields) == _shapes(vars(empty))
            if not alike and "identity" in found:
                raise ValueError("its arrays have other shapes than this sweep's")
            for name in _STATES:
                if alike and fields[name] is not None:
                    leaves = jax.tree.leaves(fields[name])
                    fields[name] = jax.tree.unflatten(jax.tree.structure(state), leaves)
            gathered = dataclasses.replace(empty, last=last, **fields)
        if "identity" not in found:
            self.refuse(found, older.unrepeated(found, gathered) if alike else ["record"])
        return gathered

    def keeping(self, gathered: PartialResults) -> contextlib.AbstractContextManager[Save]:
        """`saving`, for a sweep."""
        saved = gathered.last
        if saved is None or saved.share(gathered.whole) < 1:
            files.check_writable(self.path)

        def write() -> None:
            nonlocal saved
            gathered.settle()
            if gathered.last is not saved:
                self._write(gathered)
                saved = gathered.last

        return self.saving(write)

    @contextlib.contextmanager
    def saving(self, write: Save) -> Iterator[Save]:
        """Yields a function that writes if it is time to, and writes when the block ends."""
        due = 0.0

        def save() -> None:
            nonlocal due
            if (began := time.monotonic()) >= due:
                write()
                ended = time.monotonic()
                due = ended + (self.seconds and max(self.seconds, _WORK_PER_SAVE * (ended - began)))

        try:
            yield save
        finally:
            write()

    def _write(self, gathered: PartialResults) -> None:
        assert gathered.last is not None
        last = {axis: [part.start, part.stop] for axis, part in gathered.last._asdict().items()}
        progress = {"kind": "checkpoint", "done": gathered.last.share(gathered.whole), "last": last}
        content = {name: getattr(gathered, name) for name in _FIELDS}
        for name in _STATES:  # a state of the user's own class would come back in another order
            if content[name] is not None and type(content[name]) is not State:
                content[name] = jax.tree.leaves(content[name])
        _archive.write(self.path, self.header | progress, content)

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


def _shapes(fields: dict[str, Any]) -> Any:
    results = [fields[name] for name in _RESULTS]
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(results)]
