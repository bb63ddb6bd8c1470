"""Theorems 1 and 2: the mean over seeds, the exact expectation and the bound."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import plot, sketches, theory
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import STEPS, UPDATES, Options
from paper_figures._words import RHO, number, outcome, span

TITLE = "Theorems 1 and 2"
CLAIM = "With a fixed penalty, the mean errors of PS and ALS fall at least at the stated rates."
SETUP = """Kaczmarz with uniform sampling on a Gaussian 100 x 20 system, with rho M = 1 and
|x*| = 1. The exact curves come from a recursion for the second moment, written in NumPy apart from
the library. Theorem 2 bounds the sum of the x and z terms, and so each. PS has no z."""

_X, _Z, _F = "|x - x*|²", f"|z|² / {RHO}", "f"


def _moments(A: np.ndarray, start: np.ndarray, keeps_z: bool) -> np.ndarray:
    """E[vv'] at `STEPS` for v = (x - x*, z) and rho = 1. Row i maps v to T_i v."""
    m, n = A.shape
    u = np.column_stack([A, np.ones(m)]) / (1 + np.sum(A**2, axis=1))[:, None]
    move = np.column_stack([-A, np.full(m, float(keeps_z))])
    T = np.diag([1.0] * n + [0.0]) + move[:, :, None] * u[:, None, :]
    moments = [np.outer(start, start)]
    for _ in range(STEPS[-1]):
        moments.append(np.mean(T @ moments[-1] @ T.mT, axis=0))
    return np.array(moments)[STEPS]


def measure(options: Options) -> list[Curve]:
    A, b, x = _inputs.small_problem(options)
    system, limit, seeds = sketches.rows(A, b), np.append(x, 0), options.pick(1000, 50)
    n, curves = len(x), []
    for name in options.pick(["PS", "ALS"], ["ALS"]):
        method = UPDATES[name](1.0)
        runs = jaxals.sweep(method, system, options.key, 200, seeds, None, 5, _inputs.iterate)
        v = np.asarray(runs.values) - limit
        moments = _moments(A, -limit, name == "ALS")
        bounds, means = theory.bounds(method, system, 200), theory.expectations(method, system)
        forms = {
            _X: np.diag([1.0] * n + [0.0]),
            _Z: np.diag([0.0] * n + [1.0]),
            _F: np.block([[means.Z, np.zeros((n, 1))], [np.zeros((1, n)), means.W]]) / 2,
        }
        for quantity, Q in forms.items():
            if (name, quantity) == ("PS", _Z):
                continue
            panel, names = f"{name}: {quantity}", ("step", quantity)
            bound = np.asarray(bounds.objective if quantity == _F else bounds.error)[STEPS]
            samples, exact = np.sum(v @ Q * v, axis=-1), np.sum(moments * Q, axis=(1, 2))
            curves += [  # z is 0 at step 0, which a logarithmic axis cannot show
                _curves.mean(panel, f"{name}, mean of runs", names, STEPS[1:], samples[:, 1:]),
                Curve(panel, "exact expectation", names, STEPS[1:], exact[1:]),
                Curve(panel, "bound", names, STEPS[1:], bound[1:]),
            ]
    return curves


def draw(curves: list[Curve]) -> Figure:
    looks = {f"{name}, mean of runs": _style.dots(name) for name in UPDATES}
    looks |= {"exact expectation": plot.style("SP") | {"color": "0.35"}, "bound": _style.BOUND}
    panels = sorted(_curves.panels(curves).items(), key=lambda item: item[0].startswith("PS"))
    figure, axes = _style.grid(len(panels), 3)
    for ax, (_, panel) in zip(axes, panels, strict=True):
        _style.lines(ax, panel, looks)
    return _style.finish(figure, curves, _style.MEAN)


def verdict(curves: list[Curve]) -> str:
    panels = {name: list(panel.values()) for name, panel in _curves.panels(curves).items()}
    shares = [np.max(exact.y / bound.y) for _, exact, bound in panels.values()]
    gaps = [4 * abs(run.y - exact.y) / (run.high - run.low) for run, exact, _ in panels.values()]
    slack = [b.y[-1] / exact.y[-1] for name, (_, exact, b) in panels.items() if name.endswith(_X)]
    return (
        f"{outcome(share <= 1 for share in shares)} The exact expectation is at most "
        f"{number(max(shares))} of its bound at the steps drawn. At step {STEPS[-1]} the bound on "
        f"the error is {span(slack)} times the exact value. The means of the runs are within "
        f"{np.max(gaps):.1f} standard errors of the exact curves at all {np.size(gaps)} points."
    )
