"""Harwell-Boeing and Rutherford-Boeing: a header, then compressed columns in Fortran's formats.

The header is a title; counts of lines; a type such as RSA, with the sizes; the formats; and, if
right-hand sides follow the matrix, their type and number. Rutherford-Boeing keeps right-hand sides
in files of their own, whose header has no counts of lines.
"""

import contextlib
import itertools
import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from jaxals.io._fortran import Format, parse_format, read_numbers
from jaxals.io._source import FileError, Matrix, Source, quoted
from jaxals.io._text import natural
from jaxals.io._triangles import mirrored, stored_twice

_MATRIX = re.compile(r"\s*([rcipq])([suhzr])([ae])((?:\s+\d+){3,4})\s*$")
_SUPPLEMENT = re.compile(r"\s*([a-z]{3}).(.).{10}([rcip])((?:\s+\d+){2,3})\s*$")
_RHS = re.compile(r"\s*([fm])([a-z ]{0,2})((?:\s+\d+){1,2})\s*$")
_FORMATS = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_SYMMETRIES = {"s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}
_VECTORS = ("rhs", "sln", "est")  # right-hand sides, solutions and estimates of them
_OTHER_SUPPLEMENTS = {
    "ord": "orderings (permutations)",
    "evl": "eigenvalues",
    "svl": "singular values",
    "evc": "eigenvectors",
    "svc": "singular vectors",
    "ipt": "a partition",
    "icv": "a covering",
    "geo": "coordinates",
    "avl": "the values of a pattern in another file",
}


def find_formats(lines: list[str]) -> int | None:
    """The number of the header's line of formats, by which such a file is known."""
    for line, text in enumerate(lines[1:20], 2):
        if first := _FORMATS.match(text[:200].lstrip()):
            above = lines[line - 2][:200].lower()
            typed = _MATRIX.match(above) or _SUPPLEMENT.match(above)
            if typed or (re.match(r"\(\d+I", first[0]) and parse_format(first[0])):
                return line
    return None


def read_boeing(source: Source, lines: list[str]) -> tuple[Matrix, Matrix | None]:
    """A as a COO array, and its right-hand sides. A file of those alone gives them as A."""
    if (line := find_formats(lines)) is None:
        raise source.error("has no Harwell-Boeing header, whose formats are such as (16I5)")
    file, above = _File(source, lines, line), lines[line - 2].lower()
    b = None
    if match := _MATRIX.match(above):
        A, b = _matrix(file, *match.groups(), has_rhs=bool(_RHS.match(file.peek().lower())))
    elif match := _SUPPLEMENT.match(above):
        A = _supplement(file, *match.groups())
    else:
        raise source.error(
            f"expected a Harwell-Boeing type and sizes such as 'RUA 5 5 13', found {quoted(above)}",
            line - 1,
        )
    if rest := [line for line, text in file.rest if text.strip()]:
        source.note(f"skipped lines {rest[0]} to {rest[-1]}, such as guesses or solutions")
    return A, b


@dataclass
class _File:
    """The lines of a file, read in order from below its line of formats."""

    source: Source
    lines: list[str]
    line: int

    def __post_init__(self) -> None:
        rest = list(enumerate(self.lines[self.line :], self.line + 1))
        filled = [(line, text) for line, text in rest if text.strip()]
        # A blank line holds zeros only if the header's count of lines needs it.
        total = "".join(self.lines[max(0, self.line - 3)].split()[:1])
        wanted = int(total) + bool(_RHS.match(self.peek().lower())) if total.isdecimal() else 0
        self.rest = iter(filled if len(filled) >= wanted else rest)

    def peek(self) -> str:
        return "".join(self.lines[self.line : self.line + 1])

    def sizes(self, text: str, line: int) -> list[int]:
        """Those in the text, and zeros for any that are left blank."""
        return [natural(self.source, word, "a size", line) for word in text.split()] + [0, 0]

    def format(self, place: int, what: str) -> Format:
        """The format in this place. That of b is the last, since a pattern may lack the third."""
        written = _FORMATS.findall(self.lines[self.line - 1])
        text = written[place] if place < len(written) and written else ""
        if (form := parse_format(text)) is None:
            raise self.source.error(
                f"expected a format such as (16I5) or (4E20.12) for the {what}, "
                f"found {quoted(text)}",
                self.line,
            )
        return form

    def values(
        self, place: int, total: int, field: str, what: str = "values", short_lines: bool = False
    ) -> np.ndarray:
        if field in "pq" or not total:
            return np.ones(total)
        form, total = self.format(place, what), total * (1 + (field == "c"))
        values = read_numbers(self.source, self.rest, form, total, what, short_lines=short_lines)
        return values.view(complex) if field == "c" else values

    def structure(self, m: int, n: int, entries: int) -> tuple[np.ndarray, np.ndarray]:
        """The length of each of n columns, and the row of each entry, counting from 0."""
        starts = self.values(0, n + 1, "i", "pointers")
        if starts[0] != 1 or starts[-1] != entries + 1 or (np.diff(starts) < 0).any():
            raise self.source.error(
                f"its pointers must rise from 1 to {entries + 1}; correct them, or the sizes",
                self.line - 1,
            )
        rows = self.values(1, entries, "i", "indices")
        if (bad := (rows < 1) | (rows > m) | (rows % 1 != 0)).any():
            raise self.source.error(
                f"the index {rows[bad][0]:g} is none of 1 to {m}; correct it, or the sizes",
                self.line - 1,
            )
        return np.diff(starts.astype(int)), rows.astype(int) - 1

    def sparse(self, m: int, n: int, entries: int, field: str, place: int = 2) -> Matrix:
        lengths, rows = self.structure(m, n, entries)
        values = self.values(place, entries, field)
        return scipy.sparse.coo_array((values, (rows, np.repeat(np.arange(n), lengths))), (m, n))

    def dense(self, m: int, n: int, field: str, place: int, short_lines: bool = False) -> Matrix:
        self.source.reserve_matrix((m, n), is_complex=field == "c", line=self.line - 1)
        return self.values(place, m * n, field, "right-hand sides", short_lines).reshape(n, m).T


def _matrix(
    file: _File, field: str, structure: str, storage: str, sizes: str, *, has_rhs: bool
) -> tuple[Matrix, Matrix | None]:
    source, line, symmetry = file.source, file.line - 1, _SYMMETRIES.get(structure)
    m, n, entries, total, *_ = file.sizes(sizes, line)
    rhs = _RHS.match(next(file.rest)[1].lower()) if has_rhs else None
    if symmetry and storage == "a" and m != n:
        raise source.error(f"a {symmetry} matrix must be square, not {m} x {n}", line)
    source.reserve_matrix((m, n), entries * (1 + bool(symmetry)), field == "c", line)
    variables = None
    if storage == "a":
        A = file.sparse(m, n, entries, field)
    elif structure == "r":
        raise source.error("holds rectangular elements, which are not read; assemble them", line)
    else:
        lengths, variables = file.structure(m, n, entries)
        A = _assembled(file, m, lengths, variables, field, symmetry, total)
    if symmetry and storage == "a":
        if stored_twice(A).size:
            source.note(f"is marked {symmetry} but stores both triangles; read as stored")
        else:
            A = mirrored(source, A, symmetry)
    if field == "q":
        source.note("keeps its values in another file; read its pattern as ones")
    wanted = source.options.find_rhs and source.options.rhs_column is None
    return A, _right_hand_sides(file, A, variables, *rhs.groups()) if rhs and wanted else None


def _right_hand_sides(
    file: _File, A: Matrix, variables: np.ndarray | None, storage: str, extras: str, sizes: str
) -> Matrix | None:
    """The b after A. `extras` has a g if guesses follow it, and an x if solutions do."""
    source, line, m = file.source, file.line + 1, A.shape[0]
    count, entries, *_ = file.sizes(sizes, line)
    field, kinds = "c" if A.dtype == complex else "r", 1 + ("g" in extras) + ("x" in extras)
    if not count:
        return None
    source.note("read b from the right-hand side in the file")
    if storage == "f" and count > 1 and kinds > 1:
        file.rest, again = itertools.tee(file.rest)
        with contextlib.suppress(FileError):  # if they are missing or short, every b comes first
            vectors = file.dense(m, count * kinds, field, -1, short_lines=True)
            source.note("skipped the guesses or solutions")
            return _without_extras(source, A, vectors, count, "x" in extras)
        file.rest = again
    if storage == "f":
        return file.dense(m, count, field, -1)
    source.reserve_matrix((m, count), entries if variables is None else None, field == "c", line)
    if variables is None:
        return file.sparse(m, count, entries, field, -1)
    parts = file.dense(len(variables), count, field, -1)  # a vector for each element, to be summed
    np.add.at(b := np.zeros((m, count), parts.dtype), variables, parts)
    return b


def _without_extras(
    source: Source, A: Matrix, vectors: np.ndarray, count: int, solved: bool
) -> np.ndarray:
    """The right-hand sides among columns that also hold guesses, or solutions if `solved`.

    The standard has every b first, but the C library iohb puts each b before its own guess and
    solution. The header does not say which, so Ax = b decides if it can.
    """
    kinds = vectors.shape[1] // count
    standard, mixed = vectors[:, :count], vectors[:, ::kinds]
    if solved and A.shape[0] == A.shape[1]:
        misfit = abs(A @ vectors[:, -count:] - standard).max()
        mixed_misfit = abs(A @ vectors[:, kinds - 1 :: kinds] - mixed).max()
        if 100 * min(misfit, mixed_misfit) < max(misfit, mixed_misfit):
            return standard if misfit < mixed_misfit else mixed
    source.note(
        f"the order of its vectors is ambiguous; took the first {count} as b, as the standard "
        "has it, but if each b is followed by its own guess or solution only the first is right"
    )
    return standard


def _assembled(
    file: _File,
    m: int,
    lengths: np.ndarray,
    variables: np.ndarray,
    field: str,
    symmetry: str | None,
    total: int,
) -> Matrix:
    """The sum of dense elements, each stored by columns: all of it, or its lower triangle."""
    source, line = file.source, file.line - 1
    whole = int(lengths.astype(float) @ lengths)
    source.reserve_matrix((m, m), whole, field == "c", line)
    # Each variable heads a column of its element, which runs from `tops` to the element's end.
    ends, heads = np.repeat(np.cumsum(lengths), lengths), np.arange(len(variables))
    tops = heads if symmetry else ends - np.repeat(lengths, lengths)
    if symmetry == "skew-symmetric" and total == (ends - tops - 1).sum():
        tops = tops + 1  # the zero diagonal is left out
    heights = ends - tops
    if field not in "pq" and total != heights.sum():
        raise source.error(f"its elements have {heights.sum()} values, not {total}", line)
    within = np.arange(heights.sum()) + np.repeat(ends - np.cumsum(heights), heights)
    places = variables[within], np.repeat(variables, heights)
    A = scipy.sparse.coo_array((file.values(2, len(within), field), places), (m, m))
    A = mirrored(source, A, symmetry) if symmetry else A
    A.sum_duplicates()
    if field in "pq":
        A.data = np.sign(A.data)
    return A


def _supplement(file: _File, content: str, storage: str, field: str, sizes: str) -> Matrix:
    source, line = file.source, file.line - 1
    if content not in _VECTORS or storage == "e":
        what = _OTHER_SUPPLEMENTS.get(content, f"data of the type {content!r}")
        what = "vectors in element form" if content in _VECTORS else what
        raise source.error(
            f"is a Rutherford-Boeing file of {what}, and holds no matrix or right-hand side "
            "that can be read by itself; name the file of the matrix"
        )
    m, n, entries, *_ = file.sizes(sizes, line)
    if storage != "s":
        return file.dense(m, n, field, 0)
    source.reserve_matrix((m, n), entries, field == "c", line)
    return file.sparse(m, n, entries, field)
