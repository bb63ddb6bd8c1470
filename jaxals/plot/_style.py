"""The look that every figure shares."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

COLORS: Mapping[str, str] = MappingProxyType({"SP": "#000000", "PS": "#0072B2", "ALS": "#D55E00"})
"""The colour of each update, from Okabe and Ito's palette for colour-blind readers."""

_OTHERS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = {"SP": "-", "PS": "--", "ALS": "-."}
_WIDTH = 1.5
_WIDTHS = {"PS": 2.6}  # ALS often lies right on top of PS, which must show from behind it
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
SYMBOLS = {"rho": "\N{GREEK SMALL LETTER RHO}", "theta": "\N{GREEK SMALL LETTER THETA}"}


def update_named(label: str) -> str | None:
    """The update that a label such as "ALS, greedy" starts with."""
    first = re.split(r"[\W_]", label, maxsplit=1)[0].upper()
    return first if first in COLORS else None


def style(label: str | int) -> dict[str, Any]:
    """The keywords of `Axes.plot` for a curve.

    Args:
        label: A text that starts with SP, PS or ALS gets that update's colour and dashes. The
            numbers 0, 1, 2, ... give other styles, for other curves.
    """
    if isinstance(label, int):
        lap, place = divmod(label, len(_OTHERS))
        color, dashes, width = _OTHERS[place], ("-", "--", ":", "-.")[lap % 4], _WIDTH
    elif update := update_named(label):
        color, dashes, width = COLORS[update], _DASHES[update], _WIDTHS.get(update, _WIDTH)
    else:
        raise ValueError(f"label must start with SP, PS or ALS, or be a number; got {label!r}")
    return {"color": color, "linestyle": dashes, "linewidth": width}


def decorate(
    ax: "Axes", *, title: str | None = None, xlabel: str | None = None, ylabel: str | None = None
) -> "Axes":
    """Gives axes a light grid, an open frame and labels, in which `$` and `_` are plain text."""
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    for write, text in ((ax.set_title, title), (ax.set_xlabel, xlabel), (ax.set_ylabel, ylabel)):
        if text is not None:
            write(text, **_PLAIN)
    return ax


def legend(ax: "Axes") -> "Legend":
    """Puts the legend to the right of the axes, where it covers no data."""
    return plain_legend(ax, *ax.get_legend_handles_labels())


def plain_legend(ax: "Axes", handles: list[Any], labels: list[str]) -> "Legend":
    """`legend` for the given artists."""
    # Matplotlib would drop a label that starts with an underscore, so the texts come afterwards.
    box = ax.legend(
        handles, ["?"] * len(labels), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **_PLAIN)
    return box


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
