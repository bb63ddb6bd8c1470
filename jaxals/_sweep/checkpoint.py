"""A sweep's ledger on disk."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxals import _archive
from jaxals._sweep.ledger import Ledger
from jaxals._sweep.tasks import Task
from jaxals._tools import files

_RESULTS = ("values", "means", "totals", "final")
_FIELDS = (*_RESULTS, "pending", "failed")
_WORK_PER_SAVE = 20  # saving takes at most a twentieth of the time, however large the file is


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file, the least time between two saves, and a header that holds the fingerprint."""

    path: Path
    seconds: float
    header: dict[str, Any]

    def resumed(self, empty: Ledger) -> Ledger:
        """The ledger in the file, or `empty` if there is no file yet."""
        # An empty file is a name that someone has reserved, as `tempfile` does.
        if not self.path.is_file() or self.path.stat().st_size == 0:
            return empty
        self._check(_archive.read_header(self.path))
        header, content = _archive.read(self.path)
        with _archive.reading(self.path):
            last = Task(*(range(*header["last"][axis]) for axis in Task._fields))
            ledger = dataclasses.replace(empty, last=last, **{f: content[f] for f in _FIELDS})
            if _shapes(ledger) != _shapes(empty):
                raise ValueError("its arrays have other shapes than this sweep's")
        return ledger

    @contextlib.contextmanager
    def keeping(self, ledger: Ledger) -> Iterator[Callable[[], None]]:
        """Yields a function that saves if it is time to, and saves when the block ends, however."""
        saved, due = ledger.last, 0.0
        if saved is None or saved.share(ledger.whole) < 1:
            files.check_writable(self.path)

        def save() -> None:
            nonlocal saved, due
            ledger.settle()
            if ledger.last is saved:
                return
            began = time.monotonic()
            self._write(ledger)
            saved, ended = ledger.last, time.monotonic()
            due = ended + (self.seconds and max(self.seconds, _WORK_PER_SAVE * (ended - began)))

        try:
            yield lambda: save() if time.monotonic() >= due else None
        finally:
            save()

    def _write(self, ledger: Ledger) -> None:
        assert ledger.last is not None
        last = {axis: [part.start, part.stop] for axis, part in ledger.last._asdict().items()}
        progress = {"kind": "checkpoint", "done": ledger.last.share(ledger.whole), "last": last}
        _archive.write(self.path, self.header | progress, {f: getattr(ledger, f) for f in _FIELDS})

    def _check(self, found: dict[str, Any]) -> None:
        advice = "delete the file or name another to start afresh"
        if found["kind"] != "checkpoint":
            raise ValueError(f"checkpoint {self.path} holds a saved {found['kind']}; {advice}")
        ours, theirs = self.header["fingerprint"], found.get("fingerprint", {})
        if changed := [name for name in ours if ours[name] != theirs.get(name)]:
            then, now = (h["settings"] | h["versions"] for h in (found, self.header))
            details = [
                f"{name} was {then.get(name)!s:.40} and is {value!s:.40}"
                for name, value in now.items()
                if value != then.get(name)
            ]
            raise ValueError(
                f"checkpoint {self.path} is from another sweep, which differs in: "
                f"{'; '.join(changed)}{' (' + ', '.join(details) + ')' if details else ''}. "
                f"Repeat the call that made it, or {advice}"
            )


def _shapes(ledger: Ledger) -> Any:
    results = [getattr(ledger, field) for field in _RESULTS]
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(results)]
