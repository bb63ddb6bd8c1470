"""The sampling rules, against steps and against flops."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, plot, problems, sampling, sketches
from paper_figures import _comparison, _curves, _style
from paper_figures._curves import Curve
from paper_figures._inputs import ERROR, TOLERANCE, Options, unit_penalty
from paper_figures._words import number, outcome, span

TITLE = "Sampling rules"
CLAIM = "The greedy and capped rules converge faster than uniform sampling."
SETUP = """ALS Kaczmarz with rho M = 1 on average, on a Gaussian 1000 x 100
system. Its rows are scaled by exp(N(0, 1/4)), since the convenient rule is uniform on rows of one
length. The capped rule mixes the largest loss, with weight theta, and the mean loss. The flops
count each row that a rule scores. For a rule that scores them all, `run` can trade most of those
for a table of 1000 x 1000 numbers."""


def measure(options: Options) -> list[Curve]:
    A, _, x = problems.gaussian(1000, 100, seed=options.seed)
    A = A * np.random.default_rng(options.seed).lognormal(sigma=0.5, size=(1000, 1))
    rules = {"uniform": sampling.uniform(), "convenient": sampling.convenient()}
    rules |= {f"greedy, τ = {t}": sampling.greedy(t) for t in options.pick([2, 10, 100, 1000], [2])}
    rules |= {f"capped, θ = {t:g}": sampling.capped(t) for t in options.pick([0, 0.5, 1.0], [0.5])}
    system, error = sketches.rows(A, A @ x), metrics.error(x, relative=True)

    def setup(seed: int, rule: sampling.Sampler) -> tuple:
        return jaxals.als(unit_penalty(A), sampler=rule), system, error

    seeds, grid = options.pick(9, 2), {"rule": rules}
    result = jaxals.study(setup, options.key, 20_000, seeds, grid, 20, until=_comparison.UNTIL)
    return [c for unit in ("steps", "flops") for c in _curves.medians(unit, result, unit, ERROR)]


def draw(curves: list[Curve]) -> Figure:
    by_step, by_flop = _curves.panels(curves).values()
    looks = {"uniform": plot.style("ALS"), "convenient": _style.GUIDE}
    groups = {"greedy": "-", "capped": "--"}
    for group, dashes in groups.items():
        members = [name for name in by_step if name.startswith(group)]
        looks |= {name: plot.style(k) | {"linestyle": dashes} for k, name in enumerate(members)}
    figure, axes = _style.grid(4, 2, (4.4, 2.7))
    cells = [(panel, group) for panel in (by_step, by_flop) for group in groups]
    for ax, (panel, group) in zip(axes, cells, strict=True):
        shown = {n: c for n, c in panel.items() if n.startswith((group, "uniform", "convenient"))}
        _comparison.draw(ax, shown, looks)
        ax.set_title(f"ALS, {group} rules")
        if panel is by_flop:
            ax.set_xlim(left=1e5)
            _style.logarithmic(ax, "x")
    return _style.finish(figure, curves, _style.MEDIAN, columns=5 if len(by_step) > 4 else 2)


def verdict(curves: list[Curve]) -> str:
    steps, flops = (
        {name: _comparison.cost(curve) for name, curve in panel.items()}
        for panel in _curves.panels(curves).values()
    )
    adaptive = [name for name in steps if name.startswith(("greedy", "capped"))]
    fewer, cheaper = ([c[name] / c["uniform"] for name in adaptive] for c in (steps, flops))
    return (
        f"In steps: {outcome(r < 1 for r in fewer).lower()} To reach {TOLERANCE:g}, uniform "
        f"sampling took {number(steps['uniform'])} steps, the convenient rule "
        f"{number(steps['convenient'])}, and the adaptive rules {span(steps[n] for n in adaptive)}."
        f" In flops: {outcome(r < 1 for r in cheaper).lower()} The adaptive rules took "
        f"{span(cheaper)} times uniform's {number(flops['uniform'])}."
    )
