"""Which records a view has space for, and on what scale it shows them."""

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


def diverged(curves: np.ndarray) -> np.ndarray:
    """For each curve along the last axis: whether it overflows, ends in NaN, or outgrows the rest.

    To outgrow them is to end a million times above every curve's start, without levelling off.
    """
    sizes = abs(curves)
    last, middle = sizes[..., -1], sizes[..., (sizes.shape[-1] - 1) // 2]
    broken, usable = ~(last <= LARGEST), (sizes > 0) & (sizes <= LARGEST)
    starts = sizes[usable & (usable.cumsum(axis=-1) == 1)]
    growing = (last / _WIDE > starts.max(initial=0)) & (last / 10 > middle)
    return broken if (broken | growing).all() else broken | growing
