"""Data frames and series, of pandas or of any library that gives them a `to_numpy`."""

from numbers import Number
from typing import Any

import numpy as np


def is_frame(value: Any) -> bool:
    """Tells whether `value` is a data frame or one of its columns."""
    return hasattr(type(value), "to_numpy")


def to_array(name: str, frame: Any) -> np.ndarray:
    """The numbers of a frame, without a copy if they are of one NumPy type."""
    array = np.asarray(frame)
    if array.ndim not in (1, 2) or array.size == 0:
        return array
    if array.dtype.kind in "biu" or (array.dtype.kind in "fc" and not np.isnan(array.min())):
        return array
    labels = list(getattr(frame, "columns", range(array.shape[1]))) if array.ndim == 2 else [None]
    if array.ndim == 2 and hasattr(frame, "items"):  # pandas keeps each column's precision
        parts = [np.asarray(column) for _, column in frame.items()]
    else:
        parts = list(array.reshape(len(array), -1).T)
    columns = [_column(name, frame, *pair) for pair in zip(labels, parts, strict=True)]
    # The columns of floats decide the precision, so integers do not widen float32.
    inexact = [column.dtype for column in columns if column.dtype.kind in "fc"]
    dtype = np.result_type(*inexact) if inexact else np.dtype(int)
    return np.stack(columns, -1, dtype=dtype).reshape(array.shape)


def are_shuffled(A: Any, b: Any) -> bool:
    """Tells whether A and b are pandas objects with the same row labels in different orders."""
    if not all(is_frame(part) and hasattr(getattr(part, "index", None), "isin") for part in (A, b)):
        return False
    return len(A) == len(b) and not A.index.equals(b.index) and A.index.isin(b.index).all()


def _column(name: str, frame: Any, label: Any, cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "biufc":
        bad = np.isnan(cells)
    else:
        timed = cells.dtype.kind in "mM"
        bad = np.array([timed or not isinstance(c, Number | np.bool_) or c != c for c in cells])
    if bad.any():
        k = int(bad.argmax())
        row = frame.index.tolist()[k] if hasattr(frame, "iloc") else k
        place = f"row {row!r}" + ("" if label is None else f", column {label!r}")
        if str(cells[k]).lower() in ("nan", "(nan+0j)", "none", "<na>", "nat"):
            raise ValueError(f"{name} has a missing value (NaN) in {place}; fill it in or drop it")
        raise TypeError(
            f"{name} must hold numbers, but holds {cells[k]!r} in {place}; drop the column, or "
            "turn it into numbers, as pandas.get_dummies does"
        )
    found = np.array(cells.tolist()) if cells.dtype == object else cells
    return found.astype(float) if found.dtype == object else found  # as from Decimal
