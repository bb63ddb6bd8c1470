"""One step across a change of rank."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import plot, sketches
from paper_figures import _curves, _style
from paper_figures._curves import Curve
from paper_figures._inputs import Options
from paper_figures._words import RHO, number, outcome

TITLE = "Continuity"
CLAIM = "SP's step is discontinuous in the data, and the penalty makes it continuous."
SETUP = """One step from 0 on A = [[1, 0], [1, t]] as a single block, with b = A (1, 1). The rank
drops at t = 0. The sensitivity is the 2-norm of the step's Jacobian in b. From z = 0, the first
step of ALS is that of PS."""

_RHOS = {f"PS, {RHO} = {rho:,}": rho for rho in (100, 10_000)}
_STEP, _SENSITIVITY, _AT_ZERO = "the step", "its sensitivity to b", "SP at t = 0"


@jax.jit
def _steps(method: jaxals.Method, ts: jax.Array, key: jax.Array) -> Any:
    def step(b: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        system = sketches.row_blocks(jnp.array([[1, 0], [1, t]]), b, size=2)
        x = method.step(system, method.init(system, key))[0].x
        return x, x

    return jax.vmap(lambda t: jax.jacfwd(step, has_aux=True)(jnp.array([1, 1 + t]), t))(ts)


def measure(options: Options) -> list[Curve]:
    positive = np.geomspace(1e-5, 0.5, 80)
    ts, curves = np.concatenate([-positive[::-1], [0], positive]), []
    for name, method in ({"SP": jaxals.sp()} | {n: jaxals.ps(r) for n, r in _RHOS.items()}).items():
        jacobians, x = map(np.asarray, _steps(method, ts, options.key))
        shown, names = (ts != 0) | (name != "SP"), ("t", "second entry of x")
        norms = np.linalg.norm(jacobians[ts > 0], 2, axis=(1, 2))
        curves.append(Curve(_STEP, name, names, ts[shown], x[shown, 1]))
        if name == "SP":
            curves.append(Curve(_STEP, _AT_ZERO, names, [0], x[ts == 0, 1]))
        curves.append(Curve(_SENSITIVITY, name, ("t", "|dx/db|"), positive, norms))
    return curves


def draw(curves: list[Curve]) -> Figure:
    looks = {
        _AT_ZERO: {"color": plot.COLORS["SP"], "marker": "o", "linestyle": "none", "zorder": 3},
        list(_RHOS)[1]: plot.style("PS") | {"linestyle": "-", "linewidth": 1.2},
    }
    (figure, axes), panels = _style.grid(2, 2, (3.8, 2.8)), _curves.panels(curves)
    _style.lines(axes[0], panels[_STEP], looks, log="")
    axes[0].plot(0, panels[_STEP]["SP"].y[0], "o", color=plot.COLORS["SP"], markerfacecolor="white")
    _style.lines(axes[1], panels[_SENSITIVITY], looks, log="xy")
    return _style.finish(figure, curves)


def verdict(curves: list[Curve]) -> str:
    steps, norms = _curves.panels(curves).values()
    t = norms["SP"].x[0]
    jump = abs(np.interp(t, steps["SP"].x, steps["SP"].y) - steps[_AT_ZERO].y[0])
    moves = [np.ptp(np.interp([0, t], steps[name].x, steps[name].y)) for name in _RHOS]
    share = max(norms[name].y.max() / (np.sqrt(rho) / 2) for name, rho in _RHOS.items())
    return (
        f"{outcome([jump > 0.5 and max(moves) < 1e-3])} From t = 0 to {t:g}, SP's step moves by "
        f"{number(jump)} and PS's by at most {number(max(moves))}. SP's sensitivity reaches "
        f"{number(norms['SP'].y.max())} there; PS's peaks at {share:.2f} times sqrt(rho)/2."
    )
