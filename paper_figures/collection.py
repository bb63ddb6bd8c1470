"""SP, PS and ALS on sparse collection matrices."""

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import jaxals
from jaxals import metrics, plot, problems, sketches, theory
from paper_figures import _comparison, _curves, _inputs, _style
from paper_figures._comparison import METHODS, UNTIL
from paper_figures._curves import Curve
from paper_figures._inputs import ERROR, TOLERANCE, Options, unit_penalty

TITLE = "Sparse collection matrices"
CLAIM = "PS and ALS outperform SP on real sparse data."
SETUP = """Kaczmarz with uniform sampling for at most 200,000 steps; rho M starts at 1 on average,
and the rows keep their lengths. b comes from a planted solution, so every system is consistent. The
profile (a) gives the share of the systems on which a method's median is within a factor of the best
one's. The other panels are the systems that took SP the fewest, the median and the most passes, of
those it solved. The matrices are from the SuiteSparse Matrix Collection (Davis and Hu, 2011; CC-BY
4.0). Without `--data` there are only ch8-8-b1, Trefethen_300 and bibd_16_8, which jaxals
generates."""

_BUILT_IN = ("ch8-8-b1", "Trefethen_300", "bibd_16_8")
_DENSE_ENTRIES = 2**24


def _on(options: Options, name: str, matrix: sparse.csr_array) -> list[Curve]:
    A, b, _ = problems.planted(matrix, seed=options.seed)
    system, (m, n), rho = sketches.rows(A, b), A.shape, unit_penalty(A)
    # An SVD stays accurate on the ill-conditioned ones, where LSQR may not.
    x = np.linalg.lstsq(A.toarray(), b)[0] if m * n <= _DENSE_ENTRIES else theory.solution(system)
    error, seeds = metrics.error(x, relative=True), options.pick(11, 3)

    def setup(seed: int, method: str) -> tuple:
        return METHODS[method](rho), system, error

    grid = {"method": list(METHODS)}
    result = jaxals.study(setup, options.key, 200_000, seeds, grid, 100, until=UNTIL)
    return _curves.medians(f"{name}, {m} x {n}", result, "passes", ERROR)


def measure(options: Options) -> list[Curve]:
    matrices = {name: problems.named(name).A for name in options.pick(_BUILT_IN, _BUILT_IN[:1])}
    matrices |= {} if options.data is None else _inputs.matrices(options.data)
    return [curve for name, A in matrices.items() for curve in _on(options, name, A)]


def draw(curves: list[Curve]) -> Figure:
    panels = list(_curves.panels(curves).values())
    costs = np.array([[_comparison.cost(panel[name]) for name in METHODS] for panel in panels])
    solved = np.argsort(costs[:, 0])[: np.isfinite(costs[:, 0]).sum()]
    shown = dict.fromkeys(solved[[0, len(solved) // 2, -1]])
    figure, (ax, *others) = _style.grid(1 + len(shown), 2, (3.5, 2.2))

    ratios = costs / np.where(np.isfinite(best := costs.min(axis=1)), best, 1)[:, None]
    factors = np.geomspace(1, 30, 301)
    for name, ratio in zip(METHODS, ratios.T, strict=True):
        look = _comparison.LOOKS.get(name) or plot.style(name)
        if "markevery" in look:
            look = look | {"markevery": (4 * look["markevery"][0], 24)}
        ax.plot(factors, np.mean(ratio[:, None] <= factors, axis=0), **look)
    names = {"xlabel": "factor over the fewest passes", "ylabel": f"share at {TOLERANCE:g}"}
    plot.decorate(ax, title=f"profile of {len(panels)} systems", **names).set_ylim(0, 1.02)
    _style.logarithmic(ax, "x")
    for ax, place in zip(others, shown, strict=True):
        _comparison.draw(ax, panels[place])
    return _style.finish(figure, curves, _style.MEDIAN)


def verdict(curves: list[Curve]) -> str:
    return _comparison.against_sp(curves)
