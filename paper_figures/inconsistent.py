"""Which methods reach the least-squares solution of an inconsistent system."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import io, methods, metrics, plot, problems, sampling, sketches
from paper_figures import _comparison, _curves, _style
from paper_figures._curves import Curve
from paper_figures._inputs import ERROR, TOLERANCE, Options, unit_penalty
from paper_figures._words import number, outcome

TITLE = "Inconsistent systems"
CLAIM = """Point-SAGA reaches the least-squares solution from rows alone, where SP, PS and ALS
do not. The paper does not claim this."""
SETUP = """The error is the distance from the least-squares solution. The generated systems are
200 x 40, with 10% noise in b; with `--data`, well1033 has the collection's own b. PS and ALS have
rho M = 1 on average. Averaged PS uses the convenient rule, under which its mean tends to that
solution, and averages from the first step. Extended Kaczmarz reads a column of A with each row, and
its passes count both. Point-SAGA has its defaults. A run has at most 3,200 m steps. That takes
SP, PS and ALS to their floors on the generated systems, but not on well1033."""

_AVERAGED, _SAGA, _EXTENDED = "averaged PS", "Point-SAGA", "extended Kaczmarz"


def _on(options: Options, panel: str, A: np.ndarray, b: np.ndarray, passes: int) -> list[Curve]:
    x = np.linalg.lstsq(A if isinstance(A, np.ndarray) else A.toarray(), b)[0]
    rows, error, rho = sketches.rows(A, b), metrics.error(x, relative=True), unit_penalty(A)
    averaging = jaxals.ps(rho, sampler=sampling.convenient(), average=0)
    runs = {
        "SP": (jaxals.ps(np.inf), rows, error),
        "PS": (jaxals.ps(rho), rows, error),
        "ALS": (jaxals.als(rho), rows, error),
        _SAGA: (methods.point_saga(), rows, error),
    }
    if not options.quick:
        runs[_AVERAGED] = averaging, rows, metrics.averaged(error)
        runs[_EXTENDED] = jaxals.sp(), sketches.extended(A, b), error
    steps, seeds, grid = passes * len(b), options.pick(7, 2), {"run": runs}
    result = jaxals.study(
        lambda seed, run: run, options.key, steps, seeds, grid, len(b), until=_comparison.UNTIL
    )
    return _curves.medians(panel, result, "passes", ERROR, geometric=True)


def measure(options: Options) -> list[Curve]:
    curves = []
    for condition in options.pick([3, 100], [3]):
        problem = problems.spectrum(200, 40, np.geomspace(1, condition, 40), seed=options.seed)
        A, b, _ = problems.noisy(problem, 0.1, seed=options.seed)
        curves += _on(options, f"condition {condition}", A, b, options.pick(3200, 160))
    if options.data is not None and (options.data / "well1033_b.mtx").exists():
        curves += _on(options, "well1033", *io.load(options.data / "well1033.mtx"), 3200)
    return curves


def draw(curves: list[Curve]) -> Figure:
    looks = {_SAGA: plot.style(0), _EXTENDED: plot.style(2), _AVERAGED: plot.style(3)}
    panels = _curves.panels(curves)
    figure, axes = _style.grid(len(panels), 3, (3.0, 2.8))
    for ax, panel in zip(axes, panels.values(), strict=True):
        _style.lines(ax, panel, looks, log="xy")
        ax.set_ylim(bottom=3 * _comparison.UNTIL)
    return _style.finish(figure, curves, _style.MEDIAN, columns=2 * len(axes))


def verdict(curves: list[Curve]) -> str:
    panels, text, held = _curves.panels(curves), "", []
    for title, panel in panels.items():
        passes = {name: _comparison.cost(curve) for name, curve in panel.items()}
        held.append(passes[_SAGA] < np.inf == min(passes[name] for name in plot.COLORS))
        arrived = [f"{name} in {number(n)} passes" for name, n in passes.items() if n < np.inf]
        ends = [f"{name} {number(c.y[-1])}" for name, c in panel.items() if passes[name] == np.inf]
        text += f" On '{title}', {TOLERANCE:g} was reached by {' and '.join(arrived) or 'none'}"
        text += f"; the others ended at: {', '.join(ends)}." if ends else "."
    return outcome(held) + text
