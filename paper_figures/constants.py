"""The paper's printed constants against the corrected and the true ones."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import plot, sampling, sketches, theory
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import Options
from paper_figures._words import RHO, number, outcome

TITLE = "The printed constants"
CLAIM = """Eq. 46 defines probabilities, eq. 47 is a lower bound on mu, and by Lemma 10 the greedy
rule's mean loss is at least mu_g V."""
SETUP = """ALS on the rows of the Gaussian 100 x 20 system; on A = (1, 0.1, 1, -0.1)' in two blocks;
and on the equation x = 1. The last two are counterexamples, chosen as such.
[Departures from the paper](../docs/departures.md) has the corrected formulas."""

_RHOS = np.logspace(-3, 3, 25)


def _panel(title: str, quantity: str, **values: object) -> list[Curve]:
    return [Curve(title, n, (f"penalty {RHO}", quantity), _RHOS, y) for n, y in values.items()]


def _convenient(title: str, A: np.ndarray, system: sketches.System) -> list[Curve]:
    found = [theory.constants(jaxals.als(r, sampler=sampling.convenient()), system) for r in _RHOS]
    printed = _RHOS * np.linalg.eigvalsh(A.T @ A)[0] / (1 + _RHOS * np.sum(A**2))
    true, corrected = np.transpose([(one.mu, one.mu_c) for one in found])
    return _panel(title, "μ and its lower bound", true=true, corrected=corrected, printed=printed)


def measure(options: Options) -> list[Curve]:
    A, b, _ = _inputs.small_problem(options)
    total = len(A) + _RHOS * np.sum(A**2)
    weights = np.sum(1 + np.outer(_RHOS, np.sum(A**2, axis=1)), axis=1)
    sums = {"corrected": weights / total, "printed": weights / (total - len(A) + 1)}
    curves = _panel("eq. 46", "sum of the probabilities", true=np.ones(len(_RHOS)), **sums)
    curves += _convenient("eq. 47, rows", A, sketches.rows(A, b))
    if options.quick:
        return curves

    A = np.array([[1], [0.1], [1], [-0.1]])
    curves += _convenient("eq. 47, blocks", A, sketches.row_blocks(A, A[:, 0], size=2))
    system = sketches.rows(np.ones((1, 1)), np.ones(1))
    methods = [jaxals.als(rho, sampler=sampling.greedy()) for rho in _RHOS]
    mu_g = np.array([theory.constants(method, system).mu_g for method in methods])
    losses = [theory.loss(method, system, 0, np.zeros(1)) for method in methods]  # here V = 1
    values = {"true": np.array(losses), "corrected": mu_g / 2, "printed": mu_g}
    return curves + _panel("Lemma 10", "E f / V and its lower bound", **values)


def draw(curves: list[Curve]) -> Figure:
    true = plot.style("SP") | {"color": "0.75", "linewidth": 4}
    looks = {"true": true, "corrected": _style.BOUND, "printed": _style.PRINTED}
    panels = _curves.panels(curves)
    figure, axes = _style.grid(len(panels), 2, (3.6, 2.6))
    for ax, panel in zip(axes, panels.values(), strict=True):
        _style.lines(ax, panel, looks, log="xy")
    return _style.finish(figure, curves)


def verdict(curves: list[Curve]) -> str:
    panels = _curves.panels(curves)
    printed, corrected = (
        {name: np.max(panel[series].y / panel["true"].y) for name, panel in panels.items()}
        for series in ("printed", "corrected")
    )
    ratios = ", ".join(f"{number(ratio)} ({name})" for name, ratio in printed.items())
    return (
        f"{outcome(ratio <= 1.0001 for ratio in printed.values())} A printed value over the true "
        f"one should not exceed 1. Its peaks are {ratios}. The largest such ratio of a "
        f"corrected value is {max(corrected.values()):.3f}."
    )
