"""SP, PS and ALS on synthetic systems."""

import numpy as np
from matplotlib.figure import Figure

from jaxals import problems, sketches
from paper_figures import _race, _style
from paper_figures._curves import Curve
from paper_figures._runs import Options, unit_penalty

TITLE = "Synthetic systems"
CLAIM = "PS and ALS outperform SP on synthetic systems."
SETUP = """Kaczmarz on Gaussian systems and on rows whose cosines are about 0.9; coordinate descent
on a positive definite matrix of condition 100. Sampling is uniform, rho M starts at 1, and a run
has 100,000 steps."""


def measure(options: Options) -> list[Curve]:
    seed, curves = options.seed, []
    cases = [
        ("tall", sketches.rows, problems.gaussian(1000, 100, seed=seed)),
        ("wide", sketches.rows, problems.gaussian(100, 1000, seed=seed)),
        ("coherent", sketches.rows, problems.coherent(1000, 100, seed=seed)),
        ("positive definite", sketches.coordinates, problems.positive_definite(100, seed=seed)),
    ]
    for name, family, (A, b, _) in options.pick(cases, cases[:1]):
        rho = unit_penalty(A) if family is sketches.rows else len(A) / np.trace(A)
        panel, x_star = "{}, {} x {}".format(name, *A.shape), np.linalg.lstsq(A, b)[0]
        methods, keys = _race.contenders(rho), options.keys(options.pick(15, 3))
        curves += _race.race(panel, methods, family(A, b), x_star, keys, steps=100_000, every=50)
    return curves


def draw(curves: list[Curve]) -> Figure:
    by_step, by_time = _race.split(curves)
    figure, axes = _style.grid(2 * len(by_step), max(2, len(by_step)), (2.7, 2.4))
    for ax, panel in zip(axes, [*by_step.values(), *by_time.values()], strict=True):
        _race.draw(ax, panel)
    return _style.finish(figure, curves, _style.MEDIAN)


def verdict(curves: list[Curve]) -> str:
    return _race.against_sp(curves)
