import gzip
import itertools
import re
from io import BytesIO

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import example, given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxals import io
from jaxals.io._market import _read_plain
from jaxals.io._source import Options, Source


def seeded(examples):
    return lambda test: seed(0)(settings(max_examples=examples, deadline=None, database=None)(test))


def saved(save, *args, **kwargs):
    save(stream := BytesIO(), *args, **kwargs)
    return stream.getvalue()


SPARSE = scipy.sparse.csc_array([[1.5, 0], [2, 3]])
PROBLEM = {"Problem": {"A": SPARSE, "b": [1.0, 2j], "name": "n"}}
SAMPLES = {
    "coordinate.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1.5\n2 1 3\n",
    "array.mtx": b"%%MatrixMarket matrix array complex general\n2 1\n1 2e1\n3 -4\n",
    "a.rsa": b"t\n4 1 1 1 1\nRSA 2 2 2 0\n(3I2) (2I2) (2F4.1) (2F4.1)\nF 1 0\n"
    b" 1 3 3\n 1 2\n 1.5-2.0\n 3.0 4.0\n",
    "a.rue": b"t\n3 1 1 1\nrue 2 1 2 4\n(2I2) (2I2) (4F3.0)\n 1 3\n 2 1\n 1. 2. 3. 4.\n",
    "comma.csv": b'title\n,u,"v"\n0,1.5,2\n1,3,4\n',
    "semicolon.csv": b"1,5;2\n3;4.000,5\n",
    "a.svm": b"1 1:2 3:4.5\n-1 2:1\n",
    "a.npy": saved(np.save, np.eye(2)),
    "a.npz": saved(scipy.sparse.save_npz, SPARSE),
    "plain.mat": b"MATLAB 5.0 MAT-file".ljust(116) + saved(scipy.io.savemat, PROBLEM)[116:],
    "a.gz": gzip.compress(b"1 2\n3 4\n", mtime=0),
}
PIECES = st.sampled_from(
    [bytes([c]) for c in b'019-+.,;:eD"%# \t\r\n\0\xff'] + [b"", b"nan", b"9" * 12]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@pytest.mark.parametrize("name", SAMPLES)
@seeded(80)
@given(data=st.data())
def test_a_damaged_file_gives_a_matrix_or_a_clear_error(folder, name, data):
    content = bytearray(SAMPLES[name])
    edit = st.tuples(st.integers(0, len(content)), st.sampled_from([1, 0, 1, 999]), PIECES)
    for back, length, piece in data.draw(st.lists(edit, min_size=1, max_size=3)):
        at = max(len(content) - back, 0)
        content[at : at + length] = piece
    (path := folder / name).write_bytes(content)
    try:
        A, b = io.load(path, max_bytes=10**6, report=[].append)
    except ValueError as error:
        assert str(error).startswith(str(path))
        return
    assert A.ndim == 2
    assert b is None or len(b) == A.shape[0]
    if not isinstance(A, np.memmap):
        assert np.isfinite(A.tocoo().data if scipy.sparse.issparse(A) else A).all()


@seeded(100)
@given(
    A=arrays(float, st.tuples(st.integers(1, 3), st.integers(1, 3)), elements=st.floats(-1e9, 1e9)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.booleans(),
)
@example(A=np.array([[0.0], [1e-16]]), marks=";,", encoding="utf-8", ending="\n", header=False)
def test_a_table_is_read_exactly_or_called_ambiguous(folder, A, marks, encoding, ending, header):
    rows = [["é"] * A.shape[1]] * header + [list(map(repr, row)) for row in A.tolist()]
    text = "".join(marks[0].join(row).replace(".", marks[1]) + ending for row in rows)
    (path := folder / "table.txt").write_bytes(text.encode(encoding))
    try:
        result = io.load_rhs(path, report=[].append)
    except ValueError as error:
        assert "ambiguous" in str(error)
        result = io.load_rhs(path, decimal=marks[1], report=[].append)
    np.testing.assert_array_equal(result, A.ravel() if 1 in A.shape else A)


NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


@pytest.mark.parametrize(
    ("field", "words", "starts"),
    [
        ("real", [NUMBER], ["", "1 2", "1 2 ", "1 2 -3.5", "1 2 3e"]),
        ("complex", [NUMBER, NUMBER], ["1 2 3", "1 2 3. ", "1 2 3e1"]),
        ("integer", [r"[+-]?\d+"], ["1", "1 2", "1 2 3"]),
        ("pattern", [], ["", "1", "1 2"]),
    ],
)
def test_the_fast_path_takes_what_a_regular_expression_does(tmp_path, field, words, starts):
    """Every short ending of a line, behind a line of changing length."""
    path, patterns = tmp_path / "a.mtx", [r"\+?\d+"] * 2 + words
    source, good = Source(path, "a", Options(report=print, max_bytes=10**6)), "1 " * len(patterns)
    tails = ["".join(t) for k in range(3) for t in itertools.product("1 .-+eD\r\0", repeat=k)]
    for place, (start, tail) in enumerate(itertools.product(starts, tails)):
        found = (start + tail).split()
        head = f"%%MatrixMarket matrix coordinate {field} general\n999 999 {2 + bool(found)}\n"
        path.write_bytes(
            f"{head}{good}{' ' * (place % 60)}\n{start}{tail}\n{good}".strip().encode()
        )
        A = _read_plain(source)
        if found and not (len(found) == len(patterns) and all(map(re.fullmatch, patterns, found))):
            assert A is None, found
        elif "\r" not in tail[:-1] and not any(word[0] == "+" for word in found):
            expected = [1, 1, complex(*[1] * len(words) or [1])]
            if found:
                expected = [*map(int, found[:2]), complex(*map(float, found[2:] or [1]))]
            assert [A.row[1] + 1, A.col[1] + 1, A.data[1]] == expected
