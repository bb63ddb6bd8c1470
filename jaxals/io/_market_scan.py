"""A quick check that every line of a Matrix Market body holds the right numbers and no more.

SciPy's reader needs no blank between two numbers and drops whatever follows the last, so it would
misread `0.15D+01`, `1,5`, a surplus column and the line `1 2.5` without a word.

A regular expression would cost many times the read itself. Instead, each class of character becomes
a mask with a bit for each byte, and another mask holds a cursor on every line. All cursors move
through the grammar at once, and a line is good if its cursor arrives at the line's end.
"""

from io import BufferedReader

import numpy as np

_CHUNK = 2**19  # bytes; a chunk and its masks should stay in cache
Mask = np.ndarray  # of 64-bit words; bit k of them all stands for byte k


def count_entries(file: BufferedReader, integers: int, reals: int) -> int | None:
    """Counts the remaining lines, each of so many integers and reals; None if one is not so."""
    total = 0
    while text := file.read(_CHUNK) + file.readline(_CHUNK):
        if text[-1:].isdigit() and not file.peek(1):  # the file's last line may lack its end
            text += b"\n"
        if not text.endswith(b"\n") or (count := _count(text, integers, reals)) is None:
            return None
        total += count
    return total


def _count(text: bytes, integers: int, reals: int) -> int | None:
    codes = np.frombuffer(text + bytes(64 - len(text) % 64), np.uint8)

    def any_of(characters: bytes) -> Mask:
        present = [_packed(codes == code) for code in characters if code in text]
        return sum(present, np.zeros(len(codes) // 64, np.uint64))

    newline, blank, sign, point, exponent = map(any_of, (b"\n", b" \t\r", b"+-", b".", b"eE"))
    digit = _packed(codes - ord("0") < 10)

    starts = _advance(newline)
    starts[0] |= 1
    cursor = _past_any(starts, blank)
    blank_lines = cursor & newline
    for field in range(integers + reals):
        cursor = _past_optional(_past_some(cursor, blank) if field else cursor, sign)
        whole = _past_some(cursor, digit)
        if field < integers:
            cursor = whole
            continue
        bare_fraction = _past_some(_advance(cursor & point), digit)
        cursor = _past_any(_past_optional(whole, point), digit) | bare_fraction
        power = _past_optional(_advance(cursor & exponent), sign)
        cursor = (cursor & ~exponent) | _past_some(power, digit)
    arrived = _past_any(cursor, blank)
    if not np.array_equal(arrived | blank_lines, newline):
        return None
    return int(np.bitwise_count(arrived).sum())


def _packed(flags: np.ndarray) -> Mask:
    return np.packbits(flags, bitorder="little").view("<u8")


def _advance(cursor: Mask) -> Mask:
    moved = cursor << 1
    moved[1:] |= cursor[:-1] >> 63
    return moved


def _past_optional(cursor: Mask, kind: Mask) -> Mask:
    """Moves each cursor past one character of this kind, if it stands on one."""
    return (cursor & ~kind) | _advance(cursor & kind)


def _past_some(cursor: Mask, kind: Mask) -> Mask:
    """Moves each cursor past a run of this kind, and drops those that stand on none."""
    return _past_any(cursor & kind, kind)


def _past_any(cursor: Mask, kind: Mask) -> Mask:
    """Moves each cursor past any run of this kind, as the carry of an addition moves.

    A carry across a whole word is lost with its cursor, which only makes the check fail.
    """
    total = cursor + kind
    total[1:] += total[:-1] < kind[:-1]
    return total & ~kind
