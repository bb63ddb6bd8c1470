"""Methods side by side, against steps and against time."""

import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import jaxals
from jaxals import plot
from paper_figures import _curves, _style
from paper_figures._curves import Curve
from paper_figures._runs import ERROR, TOLERANCE, UPDATES, relative_error
from paper_figures._words import outcome, span

TIME = "milliseconds"
LOOKS = {
    f"{name}, c = 1.01": _style.dots(name) | {"markevery": (start, 6)}
    for name, start in (("PS", 2), ("ALS", 5))
}
_POINTS = 40
_MARGIN = 0.9


def contenders(rho: float) -> dict[str, jaxals.Method]:
    """SP, then PS and ALS with a fixed and with a growing penalty."""
    return {"SP": jaxals.sp()} | {
        f"{name}, c = {c:g}": update(rho, c)
        for c in (1.0, 1.01)
        for name, update in UPDATES.items()
    }


def race(
    panel: str,
    methods: Mapping[str, jaxals.Method],
    system: Any,
    x_star: Any,
    keys: list[jax.Array],
    *,
    steps: int,
    every: int,
) -> list[Curve]:
    """Each method's error against steps, then against time, until just past the tolerance.

    A method's time is that of its quickest run, spread evenly over the steps. That leaves out the
    compiling, and the methods take turns so that a busy spell slows them alike.
    """
    record = relative_error(x_star)
    errors: dict[str, list[np.ndarray]] = {name: [] for name in methods}
    seconds = dict.fromkeys(methods, np.inf)
    for key in keys:
        for name, method in methods.items():
            state = jax.block_until_ready(method.init(system, key))
            start = time.perf_counter()
            _, history = jaxals.run(method, system, state, steps, every, record)
            errors[name].append(np.asarray(history))
            seconds[name] = min(seconds[name], time.perf_counter() - start)

    by_step, by_time = [], []
    for name, runs in errors.items():
        done = np.flatnonzero(np.max(runs, axis=0) < TOLERANCE / 10)
        last = done[0] if done.size else steps // every
        kept = np.unique(np.linspace(0, last, _POINTS + 1).round().astype(int))
        curve = _curves.median(panel, name, ("step", ERROR), kept * every, np.array(runs)[:, kept])
        clock = curve.x * 1e3 * seconds[name] / steps
        by_step.append(curve)
        by_time.append(curve._replace(names=(TIME, ERROR), x=clock))
    return by_step + by_time


def split(curves: list[Curve]) -> tuple[dict[str, dict[str, Curve]], ...]:
    """The panels against steps, and those against time."""
    return tuple(
        _curves.panels([curve for curve in curves if curve.names[0] == axis])
        for axis in ("step", TIME)
    )


def draw(ax: Any, curves: Mapping[str, Curve], looks: _style.Looks = LOOKS) -> None:
    """One panel, cut off a little under the tolerance."""
    _style.lines(ax, curves, looks)
    if ax.get_ylim()[0] < TOLERANCE / 10:
        ax.set_ylim(TOLERANCE / 10, 3)
    plot.decorate(ax).set_xlim(left=0)


def cost(curve: Curve) -> float:
    """The steps or time at which a curve crosses the tolerance; infinity if it never does."""
    below = np.flatnonzero(curve.y <= TOLERANCE)
    if not below.size:
        return np.inf
    pair = [below[0], below[0] - 1]
    levels = np.log(np.maximum(curve.y[pair], 1e-300))
    return float(np.interp(np.log(TOLERANCE), levels, curve.x[pair]))


def against_sp(curves: list[Curve]) -> str:
    """Whether PS or ALS reached the tolerance sooner than SP."""
    by_step, by_time = split(curves)
    solved = [name for name, panel in by_step.items() if cost(panel["SP"]) < np.inf]

    def wins(panels: dict[str, dict[str, Curve]]) -> list[bool]:
        return [min(map(cost, p.values())) < _MARGIN * cost(p["SP"]) for p in panels.values()]

    def ratios(panels: dict[str, dict[str, Curve]], c: str) -> np.ndarray:
        pairs = [
            (panels[p][f"{name}, c = {c}"], panels[p]["SP"]) for p in solved for name in UPDATES
        ]
        return np.array([cost(ours) / cost(theirs) for ours, theirs in pairs])

    text = (
        f"{outcome(wins(by_step))} PS or ALS reached {TOLERANCE:g} at least 10% sooner than SP on "
        f"{sum(wins(by_step))} of {len(by_step)} systems in steps, and on {sum(wins(by_time))} in "
        f"time. SP reached it on {len(solved)}, and the ratios are over those."
    )
    for c in ("1", "1.01"):
        steps, times = ratios(by_step, c), ratios(by_time, c)
        if (arrived := np.isfinite(steps)).any():
            text += (
                f" With c = {c}, PS and ALS took {span(steps[arrived])} times SP's steps and "
                f"{span(times[arrived])} times its time"
            )
            late = f"; {sum(~arrived)} of their {arrived.size} curves did not get there."
            text += "." if arrived.all() else late
    rest = [panel for name, panel in by_step.items() if name not in solved]
    if ends := [c.y[-1] / p["SP"].y[-1] for p in rest for c in p.values() if c.series != "SP"]:
        text += f" On the other {len(rest)} systems their last error was {span(ends)} times SP's."
    return text
