import gzip
import re
from io import BytesIO

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxals import io
from jaxals.io._market_scan import count_entries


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
    "comma.csv": b'title\n,u,"v"\n0,1.5,2\n1,3,4\n',
    "semicolon.csv": b"1,5;2\n3;4.000,5\n",
    "a.svm": b"1 1:2 3:4.5\n-1 2:1\n",
    "a.npy": saved(np.save, np.eye(2)),
    "a.npz": saved(scipy.sparse.save_npz, SPARSE),
    "plain.mat": b"MATLAB 5.0 MAT-file".ljust(116) + saved(scipy.io.savemat, PROBLEM)[116:],
    "a.gz": gzip.compress(b"1 2\n3 4\n", mtime=0),
}
PIECES = st.sampled_from([bytes([c]) for c in b'019-+.,;:eD"%# \t\r\n\0\xff'] + [b"", b"9" * 12])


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


@seeded(400)
@given(
    padding=st.integers(0, 12),
    line=st.sampled_from(["1 2 ", "1 2", "1 2 -3.5", "1 2 3e", ""]),
    tail=st.text("12 .-+eD\t\r", max_size=4),
)
def test_the_bit_scan_agrees_with_a_regular_expression(padding, line, tail):
    entry = re.fullmatch(
        r"[ \t]*(\d+[ \t]+\d+[ \t]+-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)?[ \t]*\r?", line + tail
    )
    body = BytesIO(("1 1 1\n" * padding + line + tail + "\n2 2 2\n").encode())
    assert count_entries(body, 2, 1, False) == (padding + 1 + bool(entry[1]) if entry else None)
