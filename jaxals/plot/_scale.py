"""Which records a view has space for, and on what scale it shows them."""

from collections.abc import Iterable

import numpy as np

SMALLEST, LARGEST = 1e-280, 1e200  # much further out, Matplotlib's margins and ticks overflow
_WIDE = 1e6  # a linear scale cannot show sizes so many times apart


def scale_for(values: np.ndarray) -> tuple[str, float]:
    """The name of Matplotlib's scale for the values, and the least size but 0 that it must show.

    It is logarithmic, unless a value is negative: then linear, or logarithmic on both sides of 0.
    """
    values = values[np.isfinite(values) & (values != 0)]
    if not values.size:
        return "linear", 1.0
    least, most = float(abs(values).min()), float(abs(values).max())
    if values.min() > 0:
        return "log", least
    # Matplotlib divides by the least size, which must not overflow.
    return "symlog" if most / _WIDE > least else "linear", max(least, most / LARGEST)


def diverged(curves: Iterable[np.ndarray]) -> np.ndarray:
    """For each curve: whether it overflows, ends in NaN, or outgrows the rest.

    To outgrow them is to end a million times above every curve's start, without levelling off.
    """
    start, middle, last = np.array([_landmarks(curve) for curve in curves]).T
    broken = ~(last <= LARGEST)
    growing = (last / _WIDE > start.max()) & (last / 10 > middle)
    return broken if (broken | growing).all() else broken | growing


def _landmarks(curve: np.ndarray) -> tuple[float, float, float]:
    """The first size that is not 0, the middle one and the last."""
    sizes = abs(curve)
    usable = sizes[(sizes > 0) & (sizes <= LARGEST)]
    if usable.max(initial=0) < _WIDE:  # -inf is then the logarithm of 0, and no overflow
        sizes = np.where(np.isneginf(curve), 0, sizes)
    return usable[:1].sum(), sizes[(len(sizes) - 1) // 2], sizes[-1]
