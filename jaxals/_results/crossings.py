"""Where records fall to a level, and quantiles over runs of which some never do."""

import numpy as np


def first_step(values: np.ndarray, steps: np.ndarray, tolerance: float) -> np.ndarray:
    """The step at which values, recorded at `steps` along their last axis, reach `tolerance`."""
    below = values <= tolerance
    after = below.argmax(axis=-1)
    before = np.maximum(after - 1, 0)
    high, low = _entries(values, before), _entries(values, after)
    with np.errstate(all="ignore"):
        share = np.log(high / tolerance) / np.log(high / low)
    share = np.where((share > 0) & (share < 1), share, 1)
    crossing = steps[before] + np.ceil(share * (steps[after] - steps[before]))
    return np.where(below.any(axis=-1), crossing, np.inf)


def at(crossing: np.ndarray, steps: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """What each run had spent at its own step, given what it had at `steps`."""
    place = np.asarray(np.interp(crossing, steps, np.arange(len(steps))))
    low, high = (_entries(spent, end(place).astype(int)) for end in (np.floor, np.ceil))
    return np.where(np.isfinite(crossing), low + place % 1 * (high - low), np.inf)


def quantile(values: np.ndarray, q: float, axis: int) -> np.ndarray:
    """A quantile in which NaN, from a run that diverged, counts as infinity."""
    ordered = np.sort(np.where(np.isnan(values), np.inf, values), axis)
    place = q * (values.shape[axis] - 1)
    low, high = (ordered.take(int(end(place)), axis) for end in (np.floor, np.ceil))
    weight = place % 1
    with np.errstate(invalid="ignore"):  # between the two infinities lies NaN
        return (1 - weight) * low + weight * high if weight else low


def _entries(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, places[..., None], -1)[..., 0]
