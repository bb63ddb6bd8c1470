"""Every special case in its three forms, and the effect of the block size."""

import functools

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import catalogue, metrics, plot, problems
from paper_figures import _curves, _style
from paper_figures._curves import Curve
from paper_figures._inputs import TOLERANCE, Options
from paper_figures._words import outcome, span

TITLE = "The special cases"
CLAIM = "Each named method has a penalty form and an augmented form, and they converge."
SETUP = """All of `jaxals.catalogue` on one positive definite 32 x 32 system of condition 10, which
every family accepts. rho M stays 1 on average, tau is 10, and blocks have 8 members unless that is
varied. SP runs as PS with rho = infinity. A step's cost differs between families, so compare the
three forms of one method and not the methods."""

_STEPS = f"steps to {TOLERANCE:g}"


def _mean_gram(A: np.ndarray, family: str) -> float:
    """The mean diagonal entry of G^-1 M."""
    linear = family.startswith("coordinate") or family in ("spectral", "refinement", "gaussian_pd")
    total = np.trace(A) if linear else np.sum(A**2)
    return float(total if family.startswith("gaussian") else total / len(A))


def measure(options: Options) -> list[Curve]:
    A, b, x = problems.positive_definite(32, 10, seed=options.seed)
    error, seeds = metrics.error(x, relative=True, norm="euclidean"), options.pick(7, 2)

    @functools.cache
    def build(plain: str, form: str, **size: int) -> tuple:
        rho = np.inf if form == "SP" else 1 / _mean_gram(A, catalogue.find(plain).family)
        prefix = "augmented" if form == "ALS" else "penalty"
        return *catalogue.build(f"{prefix}-{plain}", A, b, rho=rho, **size), error

    def steps(plain: str, **grid: list) -> np.ndarray:
        def setup(seed: int, **point: object) -> tuple:
            return build(plain, **point)

        grid = {"form": list(plot.COLORS)} | grid
        result = jaxals.study(setup, options.key, 100_000, seeds, grid, until=TOLERANCE)
        return result.steps_to(TOLERANCE)

    plains = list(dict.fromkeys(entry.plain for entry in catalogue.ENTRIES.values()))
    curves = [
        _curves.median(plain, form, ("position", _STEPS), [place], counts[:, None])
        for place, plain in enumerate(options.pick(plains, plains[:1]))
        for form, counts in zip(plot.COLORS, steps(plain), strict=True)
    ]
    sizes = options.pick([1, 2, 4, 8, 16], [8])
    return curves + [
        _curves.median(f"{plain} by size", form, ("block size", _STEPS), sizes, counts.T)
        for plain in options.pick(["block-kaczmarz", "coordinate-newton"], ["coordinate-newton"])
        for form, counts in zip(plot.COLORS, steps(plain, size=sizes), strict=True)
    ]


def draw(curves: list[Curve]) -> Figure:
    cases = [curve for curve in curves if curve.names[0] == "position"]
    blocks = _curves.panels([curve for curve in curves if curve.names[0] != "position"])
    figure = Figure((_style.TWO_COLUMNS, 5.0), layout="constrained")
    axes = figure.subplot_mosaic([["cases", name] for name in blocks], width_ratios=[3, 2])
    ax, shifts = axes["cases"], {"SP": -0.22, "PS": 0, "ALS": 0.22}
    for case in cases:
        place = case.x + shifts[case.series]
        ax.hlines(place, case.low, case.high, color=plot.COLORS[case.series], linewidth=1)
        ax.plot(case.y, place, **_style.dots(case.series))
    names = list(_curves.panels(cases))
    ax.set_yticks(range(len(names)), names)
    plot.decorate(ax, title="the paper's methods", xlabel=_STEPS).set_ylim(len(names) - 0.5, -0.5)
    _style.logarithmic(ax, "x")
    looks = {name: plot.style(name) | {"marker": mark} for name, mark in _style.MARKERS.items()}
    for name, panel in blocks.items():
        _style.lines(axes[name], panel, looks, log="xy")
        axes[name].set_xticks(panel["SP"].x)
    return _style.finish(figure, curves, _style.MEDIAN)


def verdict(curves: list[Curve]) -> str:
    panels = _curves.panels(curves).values()
    cases = [panel for panel in panels if panel["SP"].names[0] == "position"]
    arrived = [np.isfinite(curve.high[0]) for panel in cases for curve in panel.values()]
    ps, als = (np.array([p[name].y[0] / p["SP"].y[0] for p in cases]) for name in ("PS", "ALS"))
    blocks = [p["ALS"].y / p["SP"].y for p in panels if p["SP"].names[0] != "position"]
    return (
        f"{outcome(arrived)} {sum(arrived)} of {len(arrived)} methods reached {TOLERANCE:g}. PS "
        f"took {span(ps)} times SP's steps (median {np.median(ps):.2f}) and ALS {span(als)} "
        f"(median {np.median(als):.2f}); one of them took fewer than SP in "
        f"{np.sum(np.minimum(ps, als) < 1)} of {len(cases)} cases. Over the block sizes ALS took "
        f"{span(np.concatenate(blocks))} times SP's steps."
    )
