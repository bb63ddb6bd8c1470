"""Proof that SciPy either reads each line of a Matrix Market body correctly, or refuses it.

SciPy refuses what stands before a number unless it is blank. But it needs no blank between two
numbers, and it drops whatever follows the last, so `0.15D+01`, `1,5`, a surplus column and the
line `1 2.5` all pass silently. A regular expression would cost several times the read itself.
Instead each class of character becomes a bit mask, a cursor bit is put before every line, and all
cursors move through the grammar at once, 64 bytes an operation. A line is good if its cursor
arrives at its line end.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxals._process import cores

_CHUNK = 3 * 2**20  # with less, the threads queue for the GIL; with more, they miss the cache
_THREADS = 8


class Line(NamedTuple):
    """A line of `indices` integers, then `values` numbers: integers too if `whole`."""

    indices: int
    values: int
    whole: bool


def count_entries(path: Path, start: int, line: Line) -> int | None:
    """Count the entries from byte `start`, which follows a newline; None if the proof fails."""
    size, cuts = path.stat().st_size, [start]
    with path.open("rb") as file:
        while cuts[-1] < size:
            file.seek(cuts[-1] + _CHUNK)
            if len(file.readline(_CHUNK)) == _CHUNK:
                return None
            cuts.append(min(file.tell(), size))
    # Each span starts at the newline before its first line.
    spans = [(first - 1, last) for first, last in itertools.pairwise(cuts)]
    threads = max(1, min(cores(), _THREADS, len(spans)))
    # Until it has freed a block this large, glibc returns each mask's memory to the system and
    # faults it in again, which adds a third to the time.
    np.empty(8 * _CHUNK, np.uint8)
    with ThreadPoolExecutor(threads) as pool:
        counts = [*pool.map(lambda k: _count_spans(path, spans[k::threads], line), range(threads))]
    return None if None in counts else sum(filter(None, counts))


def _count_spans(path: Path, spans: list[tuple[int, int]], line: Line) -> int | None:
    room = max((last - first for first, last in spans), default=0) + 65
    text, scratch, total = bytearray(room), np.empty(room, np.int8), 0
    with path.open("rb") as file:
        for first, last in spans:
            file.seek(first)
            size = file.readinto(memoryview(text)[: last - first])
            if text[size - 1 : size].isdigit():  # the file's last line may lack its end
                text[size], size = ord("\n"), size + 1
            if text[size - 1] != ord("\n"):
                return None
            if (count := _count(_Chunk(text, size, scratch), line)) is None:
                return None
            total += count
    return total


class _Chunk:
    """The first `size` bytes of a text. A mask has a bit for each, and at least one to spare."""

    def __init__(self, text: bytearray, size: int, scratch: np.ndarray) -> None:
        self.text, self.codes = text, np.frombuffer(text, np.int8, size)
        self.flags, self.padded = scratch[:size], scratch[: size // 64 * 64 + 64]
        self.padded[size:] = 0

    def _has(self, code: int) -> bool:
        return self.text.find(code, 0, len(self.codes)) >= 0

    def _packed(self) -> np.ndarray:
        return np.packbits(self.padded, bitorder="little").view("<u8")

    def any_of(self, characters: bytes) -> np.ndarray:
        masks = []
        for code in filter(self._has, characters):
            np.equal(self.codes, code, out=self.flags.view(bool))
            masks.append(self._packed())
        return sum(masks[1:], masks[0]) if masks else np.zeros(len(self.padded) // 64, np.uint64)

    def digits(self) -> np.ndarray:
        np.add(self.codes, 127 - ord("9"), out=self.flags)  # now the ten largest signed bytes
        np.greater(self.flags, 127 - 10, out=self.flags.view(bool))
        return self._packed()

    def signs(self) -> np.ndarray:
        if not self._has(ord("+")):
            return self.any_of(b"-")
        np.subtract(self.codes, ord("+"), out=self.flags)  # now 0 and 2
        self.flags &= ~2
        return ~self._packed()


def _count(chunk: _Chunk, line: Line) -> int | None:
    digit, sign = chunk.digits(), chunk.signs()
    newline, point, exponent = map(chunk.any_of, (b"\n", b".", b"eE"))
    after_digit = _advance(digit)
    ended, breaks = after_digit & ~digit, newline | point
    stop = ended | breaks
    to_stop = ~stop  # some digits, and whatever comes before them
    gap = stop & ~(breaks | sign)

    cursor, fields = newline, line.indices + line.values
    for field in range(1, fields + 1):
        if field <= line.indices or line.whole:
            cursor = _skip(cursor, to_stop | cursor, gap if field < fields else ended)
            continue
        cursor = _skip(cursor, to_stop | cursor, stop)
        mantissa = _skip(cursor, digit | cursor & point, ~digit)
        if not np.array_equal(cursor := mantissa & ended, mantissa):  # as in `5.`
            cursor |= mantissa & _advance(point)
        if (marked := cursor & exponent).any():
            cursor ^= marked
            cursor |= _skip(marked, digit | marked | sign & _advance(marked), ended)
        if field < fields:
            cursor &= ~(breaks | sign)
    return _arrivals(chunk, cursor, newline)


def _arrivals(chunk: _Chunk, cursor: np.ndarray, newline: np.ndarray) -> int | None:
    """How many cursors reach their line's end over blanks; None unless the other lines are blank.

    The common cases come first, since each further character costs a pass over the text.
    """
    ends = newline.copy()
    ends[0] ^= np.uint64(1)
    if not np.array_equal(cursor, ends):
        carriage = chunk.any_of(b"\r")
        if not np.array_equal(_advance(cursor & carriage), ends):
            blank = carriage | chunk.any_of(b" \t")
            cursor = _skip(cursor, blank, newline)
            if not np.array_equal(cursor | _skip(newline, blank | newline, newline), ends):
                return None
    return int(np.bitwise_count(cursor).sum())


def _advance(cursor: np.ndarray) -> np.ndarray:
    moved = cursor << np.uint64(1)
    moved[1:] |= cursor[:-1] >> np.uint64(63)
    return moved


def _skip(cursor: np.ndarray, run: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Move each cursor past the run that it stands on, and keep those that land on a target.

    The move is the carry of an addition, so the only bits of `run` that may be targets are cursors.
    A carry across a whole word is dropped. That loses the cursor, which only fails the proof.
    """
    total = cursor + run
    total[1:] += total[:-1] < run[:-1]
    total &= target
    return total
