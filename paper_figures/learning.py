"""Learning a penalty, and a schedule, by gradient descent."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, plot, sketches
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import ERROR, STEPS, Options
from paper_figures._words import RHO, number, outcome

TITLE = "Learning the penalty"
CLAIM = """A step is smooth in rho, so gradient descent can choose it. This follows from the paper's
update, but the paper does not claim it."""
SETUP = """PS Kaczmarz on the Gaussian 100 x 20 system with 30% noise in b. The loss is the squared
distance from the planted solution after 200 steps. `tune` takes 60 steps from rho = 100, then 60
more for a schedule with five knots. The curves use fresh seeds, on the same system and noise."""

_LOSS, _PENALTY, _RUNS = "loss after 200 steps", "what was learned", "runs with it"
_GRID, _PATH = "PS on a grid", "path of tune (batches of 8)"
_FIXED, _SCHEDULE = f"PS, learned {RHO}", "PS, learned schedule"


def measure(options: Options) -> list[Curve]:
    A, b, x = _inputs.small_problem(options, noise=0.3)
    system, error, seeds = sketches.rows(A, b), metrics.error(x), options.pick(200, 8)
    # `tune` folds step numbers into its key, as `study` does seeds, so it needs a key of its own.
    training, steps, path = jax.random.fold_in(options.key, 2**30), options.pick(60, 20), []

    def loss(method: jaxals.Method, key: jax.Array) -> jax.Array:
        state, _ = jaxals.run(method, system, method.init(system, key), int(STEPS[-1]))
        return error(system, state)

    def watched(method: jaxals.Method, key: jax.Array) -> jax.Array:
        jax.debug.callback(lambda rho: path.append(float(rho)), method.rho)
        return loss(method, key)

    fixed, losses = jaxals.tune(watched, jaxals.ps(100.0), training, steps=steps)
    jax.effects_barrier()
    flat = jaxals.ps(jaxals.schedule(STEPS[::10], np.full(5, fixed.rho)))
    varying, _ = jaxals.tune(loss, flat, training, steps=steps)

    rhos, names = np.logspace(-1.5, 2, 22), (f"penalty {RHO}", ERROR)
    methods = {f"{rho}": jaxals.ps(rho) for rho in rhos}
    methods |= {"SP": jaxals.ps(np.inf), _FIXED: fixed, _SCHEDULE: varying}
    runs = jaxals.study(
        lambda seed, method: (method, system, error),
        options.key,
        200,
        seeds,
        {"method": methods},
        5,
    )
    ends = np.transpose(runs.values[: len(rhos), :, -1])
    schedule: Any = varying.rho
    return [
        _curves.mean(_LOSS, _GRID, names, rhos, ends),
        Curve(_LOSS, _PATH, names, path, losses, 8),
        Curve(_PENALTY, _FIXED, ("step", names[0]), STEPS, np.full(len(STEPS), fixed.rho)),
        Curve(_PENALTY, _SCHEDULE, ("step", names[0]), STEPS, schedule(STEPS)),
        *(
            _curves.mean(_RUNS, name, ("step", ERROR), STEPS, runs.select(method=name).values)
            for name in ("SP", _FIXED, _SCHEDULE)
        ),
    ]


def draw(curves: list[Curve]) -> Figure:
    looks = {
        _GRID: plot.style("PS") | {"linestyle": "-", "linewidth": 1.5},
        _PATH: plot.style(1) | {"marker": "o", "markersize": 2.5, "linewidth": 0.7},
        _SCHEDULE: plot.style(0),
    }
    figure, axes = _style.grid(3, 3, (3.2, 2.9))
    panels = _curves.panels(curves).values()
    for ax, panel, log in zip(axes, panels, ("xy", "y", "y"), strict=True):
        _style.lines(ax, panel, looks, log)
    return _style.finish(figure, curves, _style.MEAN)


def verdict(curves: list[Curve]) -> str:
    loss, learned, runs = _curves.panels(curves).values()
    grid, (sp, fixed, varying) = loss[_GRID], (curve.y[-1] for curve in runs.values())
    return (
        f"{outcome([fixed < 1.05 * grid.y.min(), varying < fixed])} `tune` finds rho = "
        f"{number(learned[_FIXED].y[0])}, with a loss of {number(fixed)}; the grid's best is "
        f"{number(grid.y.min())}, at {number(grid.x[grid.y.argmin()])}. The learned schedule gives "
        f"{number(varying)}, and SP {number(sp)}."
    )
