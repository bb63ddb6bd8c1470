"""Matrix Market. SciPy reads a plain file, and a careful loop reads or refuses any other.

SciPy's reader needs no blank between two numbers and drops whatever follows the last. It would
misread `0.15D+01`, `1,5`, a surplus column and the line `1 2.5`, so every line is checked first.
"""

import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from io import BufferedReader
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jaxals.io._source import LimitError, Matrix, Source, listed, quoted
from jaxals.io._text import natural, read_lines, real
from jaxals.io._triangles import check_diagonal, mirrored, stored_twice

BANNER = re.compile(r"\s*%{1,2} ?matrix ?market\b", re.IGNORECASE)

_LONGEST = 2**16  # the bytes that are read at a time, before any size is checked
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_WHOLE, _REAL = rb"-?0+", rb"-?(0+(\.0*)?|\.0+)([eE][-+]?0+)?"
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_WORDS = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    tuple(_VALUES),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


class _Header(NamedTuple):
    field: str
    symmetry: str
    shape: tuple[int, int]
    indices: int  # on each line: 0 in an array, 1 in a sparse vector, 2 in a sparse matrix
    entries: int
    line: int


def read_market(source: Source) -> Matrix:
    """A COO array for a coordinate file and a dense one for an array file; a vector is n x 1."""
    A = _read_plain(source)
    return _read_carefully(source) if A is None else A


def _read_header(source: Source, lines: Iterator[tuple[int, str]]) -> _Header:
    line, text = next(((k, text) for k, text in lines if text.strip()), (1, ""))
    if not (banner := BANNER.match(text)):
        raise source.error(
            "expected a banner such as '%%MatrixMarket matrix coordinate real general', "
            f"found {quoted(text)}",
            line,
        )
    words = text[banner.end() :].lower().split()
    if len(words) == 3:
        words.append("general")
    if len(words) != 4:
        raise source.error("the banner must name an object, layout, field and symmetry", line)
    for word, known in zip(words, _WORDS, strict=True):
        if word not in known:
            raise source.error(f"{quoted(word)} in the banner is none of {listed(known)}", line)
    kind, layout, field, symmetry = words
    sparse = layout == "coordinate"
    if field == "pattern" and not sparse:
        raise source.error("an array cannot be a pattern; correct the banner", line)

    line, words = next(_content(lines, []), (line, []))
    names = ["rows", *["columns"] * (kind == "matrix"), *["entries"] * sparse]
    if len(words) != len(names):
        found = quoted(" ".join(words))
        raise source.error(f"expected the sizes ({', '.join(names)}), found {found}", line)
    sizes = [natural(source, word, "a size", line) for word in words]
    m, n = sizes[0], sizes[1] if kind == "matrix" else 1
    if symmetry != "general" and m != n:
        raise source.error(f"a {symmetry} matrix must be square, not {m} x {n}", line)
    if sparse:
        entries = sizes[-1]
    else:
        triangle = n * (n - 1) // 2
        entries = {"general": m * n, "skew-symmetric": triangle}.get(symmetry, triangle + n)
    stored = entries * (1 if symmetry == "general" else 2) if sparse else None
    source.reserve_matrix((m, n), stored, field == "complex", line)
    return _Header(field, symmetry, (m, n), len(names) - 1 if sparse else 0, entries, line)


def _content(
    lines: Iterable[tuple[int, str]], comments: list[int]
) -> Iterator[tuple[int, list[str]]]:
    for line, text in lines:
        if "%" in text or "#" in text:
            # Only at the start of a word: 5% is not the number 5.
            text, *comment = re.split(r"(?<!\S)[%#]", text, maxsplit=1)
            comments.extend([line] * len(comment))
        if words := text.split():
            yield line, words


def _read_plain(source: Source) -> Matrix | None:
    """The matrix, or None if anything needs a closer look."""
    # SciPy decides on decompression by the name alone.
    if source.options.decimal == "," or source.path.name.endswith((".gz", ".bz2")):
        return None
    try:
        with source.path.open("rb") as file:
            lines = iter(lambda: file.readline(_LONGEST).decode("latin-1"), "")
            short = itertools.takewhile(lambda text: len(text) < _LONGEST, lines)
            header = _read_header(source, enumerate(short, 1))
            # SciPy's reader is unreliable on an empty matrix and on unsigned integers.
            odd = 0 in (header.entries, *header.shape) or header.field == "unsigned-integer"
            if odd or not _is_plain(file, header):
                return None
        A = scipy.io.mmread(source.path, spmatrix=False)
    except LimitError:
        raise
    except (ValueError, OverflowError, RuntimeError, TypeError):
        return None
    values = A.data if header.indices else A
    # The least integer has no negative for a skew-symmetric matrix to mirror.
    if not np.isfinite(values).all() or (values.dtype.kind == "i" and values.min() == -(2**63)):
        return None
    if header.symmetry != "general":
        # SciPy appends the mirror images to the stored entries.
        if header.indices and (A.row < A.col)[: header.entries].any():
            return None
        check_diagonal(source, header.symmetry, A.diagonal())
    if header.indices and header.field == "integer":
        A.data = A.data.astype(float)  # the matrix's own astype would also sort its entries
    return A


def _is_plain(file: BufferedReader, header: _Header) -> bool:
    """Whether the rest of the file is its entries, one on each line, and blank lines.

    Once every digit is a 0, few lines differ, so only a few have to be matched.
    """
    values = [_WHOLE if header.field == "integer" else _REAL] * _VALUES[header.field]
    entry = re.compile(rb"[ \t]*%s[ \t\r]*" % rb"[ \t]+".join([_WHOLE] * header.indices + values))
    count = 0
    while text := file.read(_LONGEST) + file.readline(_LONGEST):
        # Only the last line may lack its end, and SciPy crashes unless it then ends in a digit.
        if not text.endswith(b"\n") and (file.peek(1) or not text[-1:].isdigit()):
            return False
        lines = text.translate(_DIGITS_AS_ZEROS).removesuffix(b"\n").split(b"\n")
        others = [line for line in set(lines) if not entry.fullmatch(line)]
        if any(line.strip(b" \t\r") for line in others):
            return False
        count += len(lines) - sum(map(lines.count, others))
    return count == header.entries


def _read_carefully(source: Source) -> Matrix:
    lines = enumerate(read_lines(source), 1)
    header = _read_header(source, lines)
    width = header.indices + _VALUES[header.field]
    positions, numbers, places = array("q"), array("d"), array("q")
    comments: list[int] = []
    for line, words in _content(lines, comments):
        if len(words) != width:
            raise source.error(
                f"an entry of this {header.field} file has {width} numbers, found {len(words)} "
                f"(entry {len(places) + 1} of {header.entries}); correct the line or the banner",
                line,
            )
        for word, size, axis in zip(
            words[: header.indices], header.shape, ("row", "column"), strict=False
        ):
            index = natural(source, word, f"a {axis} index", line)
            if not 1 <= index <= size:
                raise source.error(
                    f"{axis} index {index} is outside 1 to {size}; correct it, "
                    f"or the sizes on line {header.line}",
                    line,
                )
            positions.append(index - 1)
        for word in words[header.indices :]:
            numbers.append(real(source, word, line))
            if header.field.endswith("integer") and not numbers[-1].is_integer():
                raise source.error(
                    f"{quoted(word)} is not an integer; change the banner's field to real", line
                )
        places.append(line)
    if len(places) != header.entries:
        cut_off = len(places) < header.entries
        raise source.error(
            f"the header promises {header.entries} entries, but the body has {len(places)}; "
            + ("the file may be cut off, so fetch it again" if cut_off else "correct the count"),
            header.line,
        )
    source.skipped("comments among the entries", comments)

    values = np.array(numbers) if header.field != "pattern" else np.ones(header.entries)
    if header.field == "complex":
        values = values.view(complex)
    if header.indices:
        rows = np.array(positions[:: header.indices])
        columns = np.array(positions[1::2]) if header.indices == 2 else np.zeros_like(rows)
    elif header.symmetry == "general":
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    else:
        columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
    A = scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape)
    if header.symmetry != "general":
        for k in stored_twice(A)[:1]:
            i, j = rows[k] + 1, columns[k] + 1
            raise source.error(
                f"a {header.symmetry} file stores one triangle, but both ({i}, {j}) and ({j}, {i}) "
                "are here; if it lists the whole matrix, change the banner's symmetry to general",
                places[k],
            )
        A = mirrored(source, A, header.symmetry)
    return A if header.indices else A.toarray()
