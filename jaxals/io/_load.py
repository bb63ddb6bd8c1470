"""The public readers."""

import logging
import os
from collections.abc import Callable

import numpy as np

from jaxals.io._formats import read
from jaxals.io._source import MAX_BYTES, Columns, Matrix


def _log(message: str) -> None:
    logging.getLogger("jaxals.io").warning(message)


def load(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    member: str | None = None,
    variable: str | None = None,
    rhs_variable: str | None = None,
    rhs_column: int | str | None = None,
    columns: Columns = None,
    drop_columns: Columns = None,
    find_rhs: bool = True,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    skip_rows: int = 0,
    features: int | None = None,
    max_bytes: int = MAX_BYTES,
    report: Callable[[str], None] = _log,
) -> tuple[Matrix, np.ndarray | None]:
    """Read a matrix A, and its right-hand side b if the file comes with one.

    An option left at None is worked out from the file, and a file that leaves it open is
    refused. Time and memory are proportional to the uncompressed file; a .npy is only mapped.

    Args:
        path: A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, NumPy, LIBSVM or
            delimited text file, which may be compressed (gzip, bzip2, xz) or in a tar or zip.
        format: "mtx", "hb", "mat", "npy", "npz", "libsvm" or "csv" (any delimited text).
        member: The file to read in an archive.
        variable: The name of A in a MATLAB or .npz file, such as "K" or "Problem.A".
        rhs_variable: The name of b in such a file.
        rhs_column: A column to take out of A as b: its name, or its number counting from 1
            after any row labels; -1 is the last.
        columns: The columns that make up A, in order, each named or numbered like `rhs_column`:
            a list, or text such as "age,height".
        drop_columns: Columns to leave out, such as notes, given like `columns`.
        find_rhs: Whether to pick up a `NAME_b.mtx`, a b stored in the file, or LIBSVM's labels.
        encoding: The encoding of a text file.
        delimiter: One character, "tab", or "space" for any run of blanks.
        decimal: The decimal mark, "." or ",". The other one may group thousands.
        header: Whether the first row of a table names its columns.
        index_column: Whether the first column of a table labels its rows.
        skip_rows: How many lines to drop from the top of a table or LIBSVM file.
        features: The number of columns of a LIBSVM file; by default its largest index.
        max_bytes: The most memory that reading the file, or one solve with it, is expected to take;
            2 GiB by default. A mapped .npy is exempt.
        report: Called with a sentence for each thing skipped or picked up. By default these
            are warnings of the logger "jaxals.io".

    Returns:
        `(A, b)`. A has shape (m, n), and is a SciPy sparse array if it was stored sparse and a
        NumPy array otherwise. b is None, or a NumPy array of shape (m,), or (m, k) for k
        right-hand sides.

    Raises:
        ValueError: The file is damaged, ambiguous or above the limit.
        OSError: The file cannot be opened.
    """
    return read(**locals())


def load_rhs(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    member: str | None = None,
    variable: str | None = None,
    rhs_column: int | str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    skip_rows: int = 0,
    max_bytes: int = MAX_BYTES,
    report: Callable[[str], None] = _log,
) -> np.ndarray:
    """Read a right-hand side from a file of any format that `load` reads.

    The options and errors are those of `load`, but `variable` and `member` name b, and
    `rhs_column` keeps that column alone. A LIBSVM file gives its labels.

    Returns:
        A dense array: shape (m,) for one row or one column, and (m, k) for k columns.
    """
    _, b = read(**locals(), as_rhs=True)
    assert b is not None
    return b
