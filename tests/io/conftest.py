import pytest
import scipy.sparse

from jaxals import io


@pytest.fixture
def write(tmp_path):
    def write(content, name="a.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(notes):
    """`io.load` as nested lists, with its reports kept in `notes`."""

    def read(path, **options):
        A, b = io.load(path, report=notes.append, **options)
        A = A.toarray() if scipy.sparse.issparse(A) else A
        return A.tolist(), None if b is None else b.tolist()

    return read
