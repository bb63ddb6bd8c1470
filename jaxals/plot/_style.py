"""The look that every figure shares."""

import re
import weakref
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

COLORS: Mapping[str, str] = MappingProxyType({"SP": "#000000", "PS": "#0072B2", "ALS": "#D55E00"})
"""The colour of each update, from Okabe and Ito's palette for colour-blind readers."""

OTHER_COLORS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 3)))
SYMBOLS = {"rho": "\N{GREEK SMALL LETTER RHO}", "theta": "\N{GREEK SMALL LETTER THETA}"}

# The curves that a view has labelled, and whether each label may hold mathematics.
labelled: "weakref.WeakKeyDictionary[Artist, bool]" = weakref.WeakKeyDictionary()


def text_options(math: bool) -> dict[str, Any]:
    """The keywords for plain text, or for text with mathematics between dollars."""
    return {"parse_math": bool(math), "usetex": False}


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
        color, dashes = OTHER_COLORS[label % len(OTHER_COLORS)], DASHES[label % len(DASHES)]
        return {"color": color, "linestyle": dashes, "linewidth": 1.5}
    if not (update := update_named(label)):
        raise ValueError(f"label must start with SP, PS or ALS, or be a number; got {label!r}")
    dashes = DASHES[list(COLORS).index(update)]
    width = 2.6 if update == "PS" else 1.5  # ALS often lies on top of PS, which must still show
    return {"color": COLORS[update], "linestyle": dashes, "linewidth": width}


def decorate(
    ax: "Axes",
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    math: bool = False,
) -> "Axes":
    """Gives axes a light grid, an open frame and labels, which are plain text unless `math`."""
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    for write, text in ((ax.set_title, title), (ax.set_xlabel, xlabel), (ax.set_ylabel, ylabel)):
        if text is not None:
            write(text, **text_options(math))
    return ax


def legend(ax: "Axes", *, math: bool = False) -> "Legend":
    """Puts the legend to the right of the axes, where it covers no data.

    With `math`, text between dollars is mathematics. The curves of a view keep that view's choice.
    """
    handles = legend_handles(ax)
    # Matplotlib drops a label that starts with an underscore, so the texts come afterwards.
    box = ax.legend(
        handles, ["?"] * len(handles), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False
    )
    for text, handle in zip(box.get_texts(), handles, strict=True):
        parsed = labelled.get(handle, math) if handle in ax.lines else math
        text.set(text=handle.get_label(), **text_options(parsed))
    return box


def legend_handles(ax: "Axes") -> list["Artist"]:
    """All that has a label, with the curves of a view whose labels Matplotlib would pass over."""
    found = ax.get_legend_handles_labels()[0]
    lines: list[Artist] = [line for line in ax.lines if line in labelled or line in found]
    return lines + [handle for handle in found if handle not in lines]


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
