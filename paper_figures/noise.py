"""Noisy data: the error floor, and tomography."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, plot, problems, sampling, sketches
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import UPDATES, Options
from paper_figures._words import RHO, number, outcome, span

TITLE = "Noise"
CLAIM = "SP is sensitive to errors in the data, and the penalty makes it less so."
SETUP = """(a) Kaczmarz on the Gaussian 100 x 20 system with 5% noise in b, after 20,000 uniform
steps, which at the smallest penalties are too few to reach the floor. The rest: one run of 5 passes
over a scan of a 48 x 48 phantom from 180 angles, with 2% noise, under three sampling rules. A
picture of PS uses the best of 17 penalties, judged against the true image, which a user lacks. So
that SP gets the same favour, "relaxed SP" uses the best of 17 relaxations. Regularising the step
against noise is prior work: ReBlocK (Goldshlager, Hu and Lin) is PS on random blocks of rows, with
a tail average."""

_NAMES = f"penalty {RHO}", "relative error"
_FLOOR, _RELAXED, _LEAST = "Gaussian system", "relaxed SP", "least squares"
_RULES = {
    "cyclic": sampling.cyclic(),
    "shuffled": sampling.shuffled(),
    "squared norm": sampling.squared_norm(),
}


def _relaxed(rho: float, sampler: sampling.Sampler) -> jaxals.Method:
    """SP with a relaxation from 0.01 to 1, as rho goes from 0.0001 to 1."""
    return jaxals.ps(np.inf, sampler=sampler, relaxation=np.sqrt(rho))


def _floor(options: Options) -> list[Curve]:
    A, b, x = _inputs.small_problem(options, noise=0.05)
    system, error, rhos = sketches.rows(A, b), metrics.error(x), np.logspace(-2.5, 2, 10)

    def setup(seed: int, form: str, rho: float) -> tuple:
        return jaxals.ps(np.inf) if form == "SP" else UPDATES[form](rho), system, error

    grid = {"form": list(plot.COLORS), "rho": rhos}
    result = jaxals.study(setup, options.key, 20_000, options.pick(31, 2), grid, 20_000)
    errors = zip(plot.COLORS, np.sqrt(result.values[..., -1]), strict=True)
    least = np.linalg.norm(np.linalg.lstsq(A, b)[0] - x)
    curves = [_curves.median(_FLOOR, form, _NAMES, rhos, e.T) for form, e in errors]
    return [*curves, Curve(_FLOOR, _LEAST, _NAMES, rhos[[0, -1]], [least] * 2)]


def _scan(options: Options) -> list[Curve]:
    scan = problems.tomography(*options.pick((48, 180), (16, 30)))
    A, b, x = problems.noisy(scan, 0.02, seed=options.seed)
    system, rhos, rules = sketches.rows(A, b), np.logspace(-4, 0, 17), options.pick(3, 1)

    def setup(seed: int, rule: str, form: Callable[..., jaxals.Method], rho: float) -> tuple:
        return form(rho, sampler=_RULES[rule]), system, None

    grid = {"rule": list(_RULES)[:rules], "form": {_RELAXED: _relaxed} | UPDATES, "rho": rhos}
    result = jaxals.study(setup, options.key, 5 * len(b), grid=grid)
    curves, pictures = [], {("phantom", "true"): x}
    for rule, images in zip(grid["rule"], np.asarray(result.final.x)[..., 0, :], strict=True):
        relaxed, ps, als = np.linalg.norm(images - x, axis=-1) / np.linalg.norm(x)
        levels = {"SP": relaxed[-1], _RELAXED: relaxed.min(), "PS": ps, "ALS": als}
        curves += [Curve(rule, n, _NAMES, rhos, y + 0 * rhos) for n, y in levels.items()]
        if rule != "shuffled":
            pictures |= {(rule, "SP"): images[0, -1], (rule, "PS"): images[1, ps.argmin()]}
    pixels = ("pixel", "value"), np.arange(x.size)
    return curves + [Curve(*key, *pixels, image.round(3)) for key, image in pictures.items()]


def measure(options: Options) -> list[Curve]:
    return _floor(options) + _scan(options)


def draw(curves: list[Curve]) -> Figure:
    plots = _curves.panels([curve for curve in curves if curve.names == _NAMES])
    pictures = [curve for curve in curves if curve.names != _NAMES]
    figure = Figure((_style.TWO_COLUMNS, 4.4), layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=[2.7, 1.7])
    axes = parts[0].subplots(1, len(plots))
    for ax, panel in zip(axes, plots.values(), strict=True):
        _style.lines(ax, panel, {_RELAXED: plot.style(0), _LEAST: _style.GUIDE}, log="xy")
    axes[0].set_xticks([0.01, 1, 100])
    for ax in axes[1:]:
        ax.set(ylim=(0.08, 0.9), ylabel="", title=f"scan, {ax.get_title()}")
        _style.logarithmic(ax, "y")
    _style.finish(parts[0], curves, "(a): medians of {seeds} seeds; bands from 10% to 90%.")
    for ax, picture in zip(parts[1].subplots(1, len(pictures)), pictures, strict=True):
        pixels = picture.y.reshape(round(picture.y.size**0.5), -1)
        ax.imshow(pixels, "gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set(title=picture.panel, xticks=[], yticks=[])
        if picture.panel in plots:
            error = plots[picture.panel][picture.series].y.min()
            ax.set(title=f"{picture.series}, {picture.panel}", xlabel=f"error {error:.3f}")
    return figure


def verdict(curves: list[Curve]) -> str:
    plots = _curves.panels([curve for curve in curves if curve.names == _NAMES])
    best = {panel: {n: c.y.min() for n, c in found.items()} for panel, found in plots.items()}
    gains = [found[name] < 0.9 * found["SP"] for found in best.values() for name in UPDATES]
    text = f"{outcome(gains)} The best penalty cuts SP's error by 10% or more in {sum(gains)} of "
    text += f"{len(gains)} cases."
    for panel, found in best.items():
        where = "On the Gaussian system" if panel == _FLOOR else f"With the {panel} rule"
        errors = ", ".join(f"{name} {number(error)}" for name, error in found.items())
        text += f" {where} the least errors are: {errors}."
    scans = [found for found in best.values() if _RELAXED in found]
    ps, als = (span(found[name] / found[_RELAXED] for found in scans) for name in UPDATES)
    return f"{text} PS's error is {ps} times that of relaxed SP, and ALS's {als} times."
