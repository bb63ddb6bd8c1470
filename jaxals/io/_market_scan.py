"""Proof that every line of a Matrix Market body is one that SciPy reads correctly.

SciPy stops at the first character that it does not expect and drops the rest of the line, so
`0.15D+01`, `1,5` and a surplus column all pass silently. A regular expression would cost several
times the read itself. Instead each class of character becomes a bit mask, a cursor bit is put at
the start of every line, and all cursors move through the grammar at once, 64 bytes an operation.
A line is good if its cursor arrives at its line end.
"""

from typing import BinaryIO

import numpy as np

_CHUNK = 2**19  # small enough to stay in cache over the passes


def count_entries(file: BinaryIO, indices: int, values: int, whole: bool) -> int | None:
    """Count the entries in the rest of `file`; None if any line is not plain.

    Args:
        file: Positioned at the start of a line.
        indices: How many unsigned integers begin each line.
        values: How many numbers follow them.
        whole: Whether those numbers must be integers.
    """
    total = 0
    while chunk := file.read(_CHUNK):
        chunk += file.readline(_CHUNK)
        if not chunk.endswith(b"\n"):
            if not chunk[-1:].isdigit() or file.read(1):
                return None
            chunk += b"\n"
        count = _count(chunk, indices, values, whole)
        if count is None:
            return None
        total += count
    return total


def _count(chunk: bytes, indices: int, values: int, whole: bool) -> int | None:
    codes = np.frombuffer(chunk, np.uint8)
    words = len(chunk) // 64 + 1

    def pack(flags: np.ndarray) -> np.ndarray:
        bits = np.zeros(8 * words, np.uint8)
        bits[: (len(flags) + 7) // 8] = np.packbits(flags, bitorder="little")
        return bits.view("<u8")

    def mask(characters: bytes) -> np.ndarray:
        bits = np.zeros(words, np.uint64)
        for code in characters:
            if code in chunk:
                bits |= pack(codes == code)
        return bits

    digit, blank, newline = pack(codes - np.uint8(48) < 10), mask(b" \t"), mask(b"\n")
    minus, carriage = mask(b"-"), mask(b"\r")
    point, exponent, sign = mask(b"."), mask(b"eE"), minus | mask(b"+")

    start = _advance(newline)
    start[0] |= np.uint64(1)
    cursor = _skip(start, blank)
    empty = _optional(cursor, carriage) & newline
    for field in range(indices + values):
        if field:
            cursor = _skip(cursor & blank, blank)
        if field >= indices:
            cursor = _optional(cursor, minus)
        if field < indices or whole:
            cursor = _skip(cursor & digit, digit)
            continue
        bare_fraction = _advance(cursor & point) & digit
        cursor = _skip(_optional(_skip(cursor & digit, digit), point) | bare_fraction, digit)
        if (marked := cursor & exponent).any():
            cursor = cursor ^ marked | _skip(_optional(_advance(marked), sign) & digit, digit)
    full = _optional(_skip(cursor, blank), carriage) & newline
    return int(np.bitwise_count(full).sum()) if np.array_equal(full | empty, newline) else None


def _advance(cursor: np.ndarray) -> np.ndarray:
    moved = cursor << np.uint64(1)
    moved[1:] |= cursor[:-1] >> np.uint64(63)
    return moved


def _optional(cursor: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    hit = cursor & allowed
    return cursor ^ hit | _advance(hit)


def _skip(cursor: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Move each cursor past the run that it stands on, as the carry of an addition.

    A carry across a whole word is dropped. That loses the cursor, which only fails the proof.
    """
    total = cursor + run
    total[1:] += total[:-1] < run[:-1]
    return total & ~run
