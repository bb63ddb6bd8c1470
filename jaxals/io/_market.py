"""Matrix Market. NumPy reads a plain body, and a careful loop reads or refuses any other.

SciPy's reader is quicker, but it needs no blank between two numbers and drops whatever follows the
last. So it would misread `0.15D+01`, `1,5`, a surplus column and the line `1 2.5` without a word.
"""

import itertools
import re
import warnings
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxals.io._source import LimitError, Matrix, Source, listed, quoted
from jaxals.io._text import natural, read_lines, real
from jaxals.io._triangles import mirrored, stored_twice

BANNER = re.compile(r"\s*%{1,2} ?matrix ?market\b", re.IGNORECASE)

_LONGEST = 2**16  # bytes in a line of the header, which is read before any size is checked
_PLAIN_BYTES = 100  # of an entry; a longer file may hold a line that NumPy has no memory for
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

    @property
    def width(self) -> int:
        """The numbers on each line."""
        return self.indices + _VALUES[self.field]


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
    with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            lines = iter(lambda: file.readline(_LONGEST).decode("latin-1"), "")
            short = itertools.takewhile(lambda text: len(text) < _LONGEST, lines)
            header = _read_header(source, enumerate(short, 1))
            if source.path.stat().st_size - file.tell() > _PLAIN_BYTES * header.entries:
                return None
            table = np.loadtxt(file, comments=None, ndmin=2, max_rows=header.entries + 1)
        except LimitError:
            raise
        except ValueError:
            return None
    if table.shape != (header.entries, header.width) or source.options.decimal == ",":
        return None
    indices = table[:, : header.indices]
    whole = table if header.field.endswith("integer") else indices
    plain = np.isfinite(table).all() and (whole == np.floor(whole)).all()
    plain &= ((indices >= 1) & (indices <= header.shape[: header.indices])).all()
    upper = header.symmetry != "general" and (np.diff(indices) > 0).any()
    return _assembled(source, header, table, ()) if plain and not upper else None


def _read_carefully(source: Source) -> Matrix:
    lines = enumerate(read_lines(source), 1)
    header = _read_header(source, lines)
    width, numbers, places = header.width, array("d"), array("q")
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
            numbers.append(index)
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
    return _assembled(source, header, np.array(numbers).reshape(-1, width), places)


def _assembled(source: Source, header: _Header, table: np.ndarray, places: Sequence[int]) -> Matrix:
    """The matrix from the numbers of each entry. `places` has their lines, for an error."""
    values = np.ascontiguousarray(table[:, header.indices :])
    values = values.view(complex if header.field == "complex" else float).ravel()
    values = np.ones(header.entries) if header.field == "pattern" else values
    if header.indices:
        rows, *rest = table[:, : header.indices].T.astype(int) - 1
        columns = rest[0] if rest else np.zeros_like(rows)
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
