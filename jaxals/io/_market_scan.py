"""Proof that SciPy either reads each line of a Matrix Market body correctly, or refuses it.

SciPy refuses what stands before a number, unless it is blank or spells NaN or infinity. But it
needs no blank between two numbers, and it drops whatever follows the last, so `0.15D+01`, `1,5`, a
surplus column and the line `1 2.5` all pass silently. A zero byte in what it drops crashes it.

A regular expression would cost several times the read itself. Instead each class of character
becomes a bit mask, a cursor bit is put before every line, and all cursors move through the grammar
at once, 64 bytes an operation. A line is good if its cursor arrives at its line end.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxals._tools.process import cores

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
    # Each span starts at the newline before its first line. The threads share one iterator.
    spans = iter([(first - 1, last) for first, last in itertools.pairwise(cuts)])
    room = int(max(np.diff(cuts), default=0)) + 66
    threads = min(cores(), _THREADS, len(cuts))
    # Until it has freed a block this large, glibc returns each mask's memory to the system and
    # faults it in again, which adds a third to the time.
    np.empty(8 * _CHUNK, np.uint8)
    with ThreadPoolExecutor(threads) as pool:
        counts = [*pool.map(lambda _: _count_spans(path, spans, room, line), range(threads))]
    return None if None in counts else sum(filter(None, counts))


def _count_spans(path: Path, spans: Iterator[tuple[int, int]], room: int, line: Line) -> int | None:
    text, scratch, total = bytearray(room), np.empty(room, bool), 0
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
    """The first `size` bytes of a text. A mask has a bit for each, and at least one to spare.

    The text is shifted in place until a character is zero: a comparison would write a second array.
    """

    def __init__(self, text: bytearray, size: int, scratch: np.ndarray) -> None:
        self.text, self.codes = text, np.frombuffer(text, np.uint8, size // 64 * 64 + 64)
        self.codes[size:], self.zero, self.flags = 0, 0, scratch[: len(self.codes)]
        self.largest = self.codes.max()

    def has(self, code: int) -> bool:
        shifted = (code - self.zero) % 256
        return code <= self.largest and self.text.find(shifted, 0, len(self.codes)) >= 0

    def _shifted(self, zero: int) -> np.ndarray:
        self.codes -= np.uint8((zero - self.zero) % 256)
        self.zero = zero
        return self.codes

    def any_of(self, characters: bytes) -> np.ndarray:
        masks = [~_packed(self._shifted(code)) for code in filter(self.has, characters)]
        return sum(masks[1:], masks[0]) if masks else np.zeros(len(self.codes) // 64, np.uint64)

    def digits(self) -> np.ndarray:
        codes = self._shifted(ord("9") - 127).view(np.int8)  # now the ten largest signed bytes
        return _packed(np.greater(codes, 127 - 10, out=self.flags))


def _packed(codes: np.ndarray) -> np.ndarray:
    """The mask of the bytes that are not zero."""
    return np.packbits(codes, bitorder="little").view("<u8")


def _count(chunk: _Chunk, line: Line) -> int | None:
    if any(map(chunk.has, b"nN")):  # every spelling of NaN and infinity has one
        return None
    newline, point, sign, exponent = map(chunk.any_of, (b"\n", b".", b"+-", b"eE"))
    digit = chunk.digits()
    other, breaks = ~digit, newline | point
    ended = _advance(digit) & other
    stop = ended | breaks
    to_stop = ~stop  # some digits, and whatever comes before them
    separator = ~(breaks | sign)
    gap = stop & separator

    cursor, fields = newline, line.indices + line.values
    for field in range(1, fields + 1):
        if field <= line.indices or line.whole:
            cursor = _skip(cursor, to_stop | cursor, gap if field < fields else ended)
            continue
        cursor = _skip(cursor, to_stop | cursor, stop)
        mantissa = _skip(cursor, digit | cursor & point, other)
        if not np.array_equal(cursor := mantissa & ended, mantissa):  # as in `5.`
            cursor |= mantissa & _advance(point)
        if (marked := cursor & exponent).max():
            cursor ^= marked
            cursor |= _skip(marked, digit | marked | sign & _advance(marked), ended)
        if field < fields:
            cursor &= separator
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
