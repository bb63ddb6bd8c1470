"""Words that follow the numbers."""

from collections.abc import Iterable

import numpy as np

RHO = "\N{GREEK SMALL LETTER RHO}"


def outcome(checks: Iterable[object]) -> str:
    """Whether all, some or none of a claim's checks came out true."""
    passed = [bool(check) for check in checks]
    return "Held." if all(passed) else "Held in part." if any(passed) else "Did not hold."


def number(value: float) -> str:
    """Three digits, with no exponent for a large number."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 999.5 else f"{value:.3g}"


def span(values: Iterable[float]) -> str:
    """The least and the largest of some values."""
    found = np.array(list(values))
    low, high = number(found.min()), number(found.max())
    return low if low == high else f"{low} to {high}"
