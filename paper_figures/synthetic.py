"""SP, PS and ALS on synthetic systems."""

import functools

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, problems, sketches
from paper_figures import _comparison, _curves, _style
from paper_figures._comparison import METHODS, UNTIL
from paper_figures._curves import Curve
from paper_figures._inputs import ERROR, Options, unit_penalty

TITLE = "Synthetic systems"
CLAIM = "PS and ALS outperform SP on synthetic systems."
SETUP = """Kaczmarz on Gaussian systems and on rows whose cosines are about 0.9; coordinate descent
on a positive definite matrix of condition 100. Each seed draws a fresh matrix. Sampling is uniform,
rho M starts at 1, and a run has at most 100,000 steps."""

_KINDS = {
    "tall, 1000 x 100": (sketches.rows, problems.gaussian, 1000, 100),
    "wide, 100 x 1000": (sketches.rows, problems.gaussian, 100, 1000),
    "coherent, 1000 x 100": (sketches.rows, problems.coherent, 1000, 100),
    "positive definite, 100 x 100": (sketches.coordinates, problems.positive_definite, 100),
}


def measure(options: Options) -> list[Curve]:
    @functools.cache
    def problem(seed: int, kind: str) -> tuple:
        family, generator, *shape = _KINDS[kind]
        A, b, _ = generator(*shape, seed=1000 * options.seed + seed)
        rho = unit_penalty(A) if family is sketches.rows else len(A) / np.trace(A)
        return rho, family(A, b), metrics.error(np.linalg.lstsq(A, b)[0], True, "euclidean")

    def setup(seed: int, kind: str, method: str) -> tuple:
        rho, system, error = problem(seed, kind)
        return METHODS[method](rho), system, error

    grid = {"kind": list(_KINDS)[: options.pick(4, 1)], "method": list(METHODS)}
    result = jaxals.study(setup, options.key, 100_000, options.pick(15, 3), grid, 50, until=UNTIL)
    panels = (_curves.medians(k, result.select(kind=k), "passes", ERROR) for k in grid["kind"])
    return [curve for panel in panels for curve in panel]


def draw(curves: list[Curve]) -> Figure:
    panels = _curves.panels(curves)
    figure, axes = _style.grid(len(panels), 2, (3.5, 2.1))
    for ax, panel in zip(axes, panels.values(), strict=True):
        _comparison.draw(ax, panel)
    return _style.finish(figure, curves, _style.MEDIAN, columns=5 if len(axes) > 1 else 2)


def verdict(curves: list[Curve]) -> str:
    return _comparison.against_sp(curves)
