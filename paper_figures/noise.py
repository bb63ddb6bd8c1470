"""Noisy data: the error floor, and tomography."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import plot, problems, sampling, sketches
from paper_figures import _curves, _runs, _style
from paper_figures._curves import Curve
from paper_figures._runs import UPDATES, Options
from paper_figures._words import RHO, number, outcome, span

TITLE = "Noise"
CLAIM = "SP is sensitive to errors in the data, and the penalty makes it less so."
SETUP = """Top left: Kaczmarz on the Gaussian 100 x 20 system with 5% noise in b, after 20,000
uniform steps, which at the smallest penalties are too few to reach the floor. The rest: 5 cyclic
sweeps over a scan of a 48 x 48 phantom, with one draw of 2% noise.
Each picture uses the best of 17 penalties, judged against the true image, which a user lacks.
So that SP gets the same favour, "relaxed SP" uses the best of 17 relaxations."""

_ERROR, _PENALTY = "relative error", f"penalty {RHO}"
_FLOOR, _RELAXED, _LEAST = "error floor, Gaussian system", "relaxed SP", "least squares"


def _floor(options: Options) -> list[Curve]:
    A, b, x = _runs.small_problem(options, noise=0.05)
    system, keys = sketches.rows(A, b), options.keys(options.pick(31, 2))
    rhos, names = np.logspace(-2.5, 2, 10), (_PENALTY, _ERROR)

    def errors(method: jaxals.Method) -> np.ndarray:
        ends = [jaxals.run(method, system, method.init(system, key), 20_000)[0].x for key in keys]
        return np.linalg.norm(np.array(ends) - x, axis=1)

    found = {"SP": [errors(jaxals.sp())] * len(rhos)}
    found |= {name: [errors(update(rho)) for rho in rhos] for name, update in UPDATES.items()}
    least = np.linalg.norm(np.linalg.lstsq(A, b)[0] - x)
    curves = [_curves.median(_FLOOR, n, names, rhos, np.transpose(e)) for n, e in found.items()]
    return [*curves, Curve(_FLOOR, _LEAST, names, rhos[[0, -1]], [least] * 2)]


def _scan(options: Options, size: int, angles: int) -> list[Curve]:
    A, b, _ = problems.noisy(problems.tomography(size, angles), 0.02, seed=options.seed)
    x = problems.phantom(size).ravel()
    system, order, rhos = sketches.rows(A, b), sampling.cyclic(), np.logspace(-4, 0, 17)
    relaxations = np.logspace(-2, 0, 17)
    trials = {
        "SP": [jaxals.sp(order, relaxation=1.0)],
        _RELAXED: [jaxals.sp(order, relaxation=omega) for omega in relaxations],
    } | {name: [update(rho, sampler=order) for rho in rhos] for name, update in UPDATES.items()}

    def image(method: jaxals.Method) -> Any:
        return jaxals.run(method, system, method.init(system, options.key), 5 * len(b))[0].x

    curves, pictures, panel = [], {"phantom": x}, f"tomography, {angles} angles"
    for name, methods in trials.items():
        images = np.array([image(method) for method in methods])
        errors = np.linalg.norm(images - x, axis=1) / np.linalg.norm(x)
        pictures[name] = images[errors.argmin()]
        levels = errors if name in UPDATES else np.full(len(rhos), errors.min())
        curves.append(Curve(panel, name, (_PENALTY, _ERROR), rhos, levels))
    return curves + [
        Curve(f"{angles} angles", name, ("pixel", "value"), np.arange(x.size), picture.round(3))
        for name, picture in pictures.items()
    ]


def measure(options: Options) -> list[Curve]:
    scans = options.pick([(48, 90), (48, 180)], [(16, 30)])
    return _floor(options) + [curve for scan in scans for curve in _scan(options, *scan)]


def draw(curves: list[Curve]) -> Figure:
    plots = _curves.panels([curve for curve in curves if curve.names[0] != "pixel"])
    scans = _curves.panels([curve for curve in curves if curve.names[0] == "pixel"])
    figure = Figure((9.6, 3.4 + 2.1 * len(scans)), layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=[3.4, 2.1 * len(scans)])
    top, bottom = parts
    looks = {_RELAXED: plot.style(0), _LEAST: _style.GUIDE}
    for ax, panel in zip(top.subplots(1, len(plots)), plots.values(), strict=True):
        _style.lines(ax, panel, looks, log="xy")
    _style.finish(top, curves, "Left: medians of {seeds} seeds; bands from 10% to 90%.")
    rows = bottom.subplots(len(scans), 5, squeeze=False)
    for row, (scan, pictures) in zip(rows, scans.items(), strict=True):
        row[0].set_ylabel(scan)
        for ax, (name, picture) in zip(row, pictures.items(), strict=True):
            pixels = picture.y.reshape(round(picture.y.size**0.5), -1)
            ax.imshow(pixels, "gray", vmin=0, vmax=1, interpolation="nearest")
            errors = plots[f"tomography, {scan}"].get(name)
            title = name if errors is None else f"{name}: error {errors.y.min():.3f}"
            ax.set(title=title, xticks=[], yticks=[])
    return figure


def verdict(curves: list[Curve]) -> str:
    plots = _curves.panels([curve for curve in curves if curve.names[0] != "pixel"])
    best = {panel: {n: c.y.min() for n, c in found.items()} for panel, found in plots.items()}
    gains = [found[name] < 0.9 * found["SP"] for found in best.values() for name in UPDATES]
    text = f"{outcome(gains)} The best penalty cuts SP's error by 10% or more in {sum(gains)} of "
    text += f"{len(gains)} cases."
    for panel, found in best.items():
        where = "On the Gaussian system" if panel == _FLOOR else f"At {panel.split(', ')[1]}"
        errors = ", ".join(f"{name} {number(error)}" for name, error in found.items())
        text += f" {where} the least errors are: {errors}."
    scans = [found for found in best.values() if _RELAXED in found]
    ps, als = (span(found[name] / found[_RELAXED] for found in scans) for name in UPDATES)
    return f"{text} PS's error is {ps} times that of relaxed SP, and ALS's {als} times."
