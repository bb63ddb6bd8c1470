"""SP beside PS and ALS: the methods, their panels and the verdict."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxals
from jaxals import plot
from paper_figures import _curves, _style
from paper_figures._curves import Curve
from paper_figures._inputs import TOLERANCE, UPDATES
from paper_figures._words import outcome, span

UNTIL = TOLERANCE / 10  # so that a curve is seen to cross the tolerance
METHODS = {"SP": lambda rho: jaxals.ps(np.inf)} | {  # as PS, it needs no compiling of its own
    f"{name}, c = {c:g}": functools.partial(update, c=c)
    for c in (1.0, 1.01)
    for name, update in UPDATES.items()
}
LOOKS = {
    f"{name}, c = 1.01": _style.dots(name) | {"markevery": (start, 6)}
    for name, start in (("PS", 2), ("ALS", 5))
}
_MARGIN = 0.9


def draw(ax: Any, curves: Mapping[str, Curve], looks: _style.Looks = LOOKS) -> None:
    """One panel, cut off a little under the tolerance."""
    _style.lines(ax, curves, looks)
    if ax.get_ylim()[0] < 3 * UNTIL:
        ax.set_ylim(3 * UNTIL, 3)
    plot.decorate(ax).set_xlim(left=0)


def cost(curve: Curve) -> float:
    """The cost at which a curve crosses the tolerance; infinity if it never does."""
    below = np.flatnonzero(curve.y <= TOLERANCE)
    if not below.size:
        return np.inf
    pair = [below[0], below[0] - 1]
    levels = np.log(np.maximum(curve.y[pair], 1e-300))
    return float(np.interp(np.log(TOLERANCE), levels, curve.x[pair]))


def against_sp(curves: list[Curve]) -> str:
    """Whether PS or ALS reached the tolerance in fewer passes than SP."""
    panels = _curves.panels(curves).values()
    solved = [panel for panel in panels if cost(panel["SP"]) < np.inf]
    wins = [min(map(cost, panel.values())) < _MARGIN * cost(panel["SP"]) for panel in panels]
    text = (
        f"{outcome(wins)} PS or ALS reached {TOLERANCE:g} in at least 10% fewer passes than SP on "
        f"{sum(wins)} of {len(wins)} systems. SP reached it on {len(solved)}, and the ratios are "
        "over those."
    )
    for c in ("1", "1.01"):
        ratios = np.array(
            [cost(p[f"{n}, c = {c}"]) / cost(p["SP"]) for p in solved for n in UPDATES]
        )
        if (arrived := np.isfinite(ratios)).any():
            text += f" With c = {c}, PS and ALS took {span(ratios[arrived])} times SP's passes"
            late = f"; {sum(~arrived)} of their {arrived.size} curves did not get there."
            text += "." if arrived.all() else late
    rest = [panel for panel in panels if cost(panel["SP"]) == np.inf]
    if ends := [c.y[-1] / p["SP"].y[-1] for p in rest for c in p.values() if c.series != "SP"]:
        text += f" On the other {len(rest)} their last error was {span(ends)} times SP's."
    return text
