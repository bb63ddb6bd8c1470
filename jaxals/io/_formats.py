"""Recognise a file by its content and hand it to its reader."""

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from jaxals._tools import files
from jaxals.io._arrays import as_rhs, checked
from jaxals.io._boeing import find_formats, read_boeing
from jaxals.io._columns import split_columns
from jaxals.io._foreign import refuse_foreign
from jaxals.io._libsvm import is_libsvm, read_libsvm
from jaxals.io._market import BANNER, read_market
from jaxals.io._matlab import read_matlab
from jaxals.io._numpy import read_npy, read_npz
from jaxals.io._source import Matrix, Options, Source, option
from jaxals.io._table import read_table
from jaxals.io._text import guess_encoding, read_lines
from jaxals.io._unpack import unpack

_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"PK(\x03\x04|\x05\x06)": "npz",
    rb"MATLAB \d\.\d MAT-file|\x89HDF|.{124}(\0[\1\2]IM|[\1\2]\0MI)": "mat",
}
_APPLIES_TO = {
    "variable": ("mat", "npz"),
    "rhs_variable": ("mat", "npz"),
    "delimiter": ("csv",),
    "header": ("csv",),
    "index_column": ("csv",),
    "features": ("libsvm",),
}


def read(path: str | os.PathLike[str], **given: Any) -> tuple[Matrix, np.ndarray | None]:
    """A and b. With `as_rhs`, b is whatever in the file serves as a right-hand side."""
    path, options = files.as_path(path), Options(**given)
    with ExitStack() as stack:
        source, rhs_source = unpack(Source(path, str(path), options), stack)
        A, b = _parse(source)
        if not options.find_rhs and options.rhs_variable is None and options.rhs_column is None:
            b = None
        if options.as_rhs and b is None:
            return A, as_rhs(source, A)
        if rhs_source is not None:
            source.note(f"read b from {rhs_source.name}")
            # The options that choose among A's columns do not apply to b.
            whole = replace(options, format=None, columns=None, drop_columns=None)
            source = replace(rhs_source, options=whole)
            b, _ = _parse(source)
        return A, None if b is None else as_rhs(source, b, A.shape[0])


def _recognise(source: Source) -> str | None:
    """The format, or None for text that is Harwell-Boeing, LIBSVM or a table."""
    head = source.head()
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    refuse_foreign(source)
    suffix = re.sub(r"\.(gz|bz2|xz)$", "", source.name.lower()).rpartition(".")[2]
    if suffix == "mat" and 0 in head[:4] and b"\0\0" in head[:20]:
        return "mat"  # version 4 has no signature
    text = head.decode(source.options.encoding or guess_encoding(head), errors="ignore")
    # Without its banner a .mtx would pass for a table of three columns.
    if suffix in ("mtx", "mm") or BANNER.search(text):
        return "mtx"
    return suffix if suffix in ("npy", "npz") else None


def _parse(source: Source) -> tuple[Matrix, Matrix | None]:
    """A, and the b stored with it or taken from its columns."""
    if not source.head(1):
        raise source.error("is empty")
    kind = source.options.format or _recognise(source)
    lines = read_lines(source) if kind in (None, "hb", "libsvm", "csv") else []
    kind = kind or ("hb" if find_formats(lines) else "libsvm" if is_libsvm(lines) else "csv")
    for name, kinds in _APPLIES_TO.items():
        if getattr(source.options, name) is not None and kind not in kinds:
            source.note(f"ignored {option(name)}, which does not apply to the format {kind}")
    match kind:
        case "mtx":
            A, b = read_market(source), None
        case "hb":
            A, b = read_boeing(source, lines)
        case "npy":
            A, b = read_npy(source), None
        case "npz":
            A, b = read_npz(source)
        case "mat":
            A, b = read_matlab(source)
        case "libsvm":
            A, b = read_libsvm(source, lines)
        case _:
            A, b = read_table(source, lines)
            return checked(source, A), b
    A, column = split_columns(source, checked(source, A))
    return A, b if source.options.rhs_column is None else column
