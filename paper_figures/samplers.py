"""The sampling rules, against steps and against time."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import plot, problems, sampling, sketches
from paper_figures import _race, _style
from paper_figures._curves import Curve
from paper_figures._runs import TOLERANCE, Options, unit_penalty
from paper_figures._words import number, outcome, span

TITLE = "Sampling rules"
CLAIM = "The greedy and capped rules converge faster than uniform sampling."
SETUP = """ALS Kaczmarz with rho M = 1 on average, for 20,000 steps, on a Gaussian 1000 x 100
system. Its rows are scaled by exp(N(0, 1/4)), since the convenient rule is uniform on rows of one
length. The capped rule mixes the largest loss, with weight theta, and the mean loss."""


def measure(options: Options) -> list[Curve]:
    A, _, x = problems.gaussian(1000, 100, seed=options.seed)
    A = A * np.random.default_rng(options.seed).lognormal(sigma=0.5, size=(1000, 1))
    rules = {"uniform": sampling.uniform(), "convenient": sampling.convenient()}
    rules |= {f"greedy, τ = {t}": sampling.greedy(t) for t in options.pick([2, 10, 100, 1000], [2])}
    rules |= {f"capped, θ = {t:g}": sampling.capped(t) for t in options.pick([0, 0.5, 1.0], [0.5])}
    methods = {name: jaxals.als(unit_penalty(A), sampler=rule) for name, rule in rules.items()}
    system, keys = sketches.rows(A, A @ x), options.keys(options.pick(9, 2))
    steps = options.pick(20_000, 10_000)
    return _race.race("ALS", methods, system, x, keys, steps=steps, every=20)


def draw(curves: list[Curve]) -> Figure:
    by_step, by_time = (panels["ALS"] for panels in _race.split(curves))
    looks = {"uniform": plot.style("ALS"), "convenient": _style.GUIDE}
    groups = {"greedy": "-", "capped": "--"}
    for group, dashes in groups.items():
        members = [name for name in by_step if name.startswith(group)]
        looks |= {name: plot.style(k) | {"linestyle": dashes} for k, name in enumerate(members)}
    figure, axes = _style.grid(4, 2, (4.4, 2.7))
    cells = [(panel, group) for panel in (by_step, by_time) for group in groups]
    for ax, (panel, group) in zip(axes, cells, strict=True):
        shown = {n: c for n, c in panel.items() if n.startswith((group, "uniform", "convenient"))}
        _race.draw(ax, shown, looks)
        ax.set_title(f"ALS, {group} rules")
    return _style.finish(figure, curves, _style.MEDIAN, columns=5 if len(by_step) > 4 else 2)


def verdict(curves: list[Curve]) -> str:
    steps, times = (
        {name: _race.cost(curve) for name, curve in panels["ALS"].items()}
        for panels in _race.split(curves)
    )
    adaptive = [name for name in steps if name.startswith(("greedy", "capped"))]
    fewer, sooner = ([c[name] / c["uniform"] for name in adaptive] for c in (steps, times))
    quickest = min(times, key=lambda name: times[name])
    return (
        f"In steps: {outcome(r < 1 for r in fewer).lower()} To reach {TOLERANCE:g}, uniform "
        f"sampling took {number(steps['uniform'])} steps, the convenient rule "
        f"{number(steps['convenient'])}, and the adaptive rules {span(steps[n] for n in adaptive)}."
        f" In time: {outcome(r < 1 for r in sooner).lower()} The adaptive rules took "
        f"{span(sooner)} times uniform's {number(times['uniform'])} ms, and the quickest rule of "
        f"all was {quickest} ({number(times[quickest])} ms)."
    )
