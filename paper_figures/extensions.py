"""The penalty and the multiplier in the four extensions that the paper proposes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from matplotlib.figure import Figure

import jaxals
from jaxals import nonlinear, problems
from jaxals.sketches import System
from paper_figures import _curves, _style
from paper_figures._curves import Curve
from paper_figures._inputs import ERROR, UPDATES, Options
from paper_figures._words import RHO, number, outcome

TITLE = "The four extensions"
CLAIM = """The paper proposes penalty and augmented forms of sketched Newton-Raphson, convex
feasibility, subspace Newton and quasi-Newton updates. It leaves open whether they help."""
SETUP = """Each has n = 20, and M near 1 at the solution. Equations: arctan(a'x) = y, one of 200 a
step, 400 steps. Feasibility: 200 unit balls that meet only at x*, 1,000 steps. Subspace Newton: the
sum of sqrt(1 + (a'x - y)^2), 4 coordinates a step, 100 steps, with no safeguard but where the
legend says so. Inverse: condition 10, 4 columns a step, 60 steps. The near start is 0.1 |x*| from
x*, and the far one 30 |x*|. Noisy runs start from 0, and are ten times as long. Their noise, of
deviation 0.05, is fixed in y and in the radii for the first two. For the last two, where fixed
noise would only make another problem, each step draws it afresh, in y and in a factor of A. An
error above 10^6 is drawn there, and counts as divergence."""

_M, _N, _NOISE, _CEILING = 200, 20, 0.05, 1e6
_CASES = ("near start", "far start", "noisy data")
_GUARDED = "SP with the safeguard"


class Extension(NamedTuple):
    """A problem: its system as a function of the noise, whose shape is given, and its solution."""

    build: Callable[..., System]
    noise_shape: tuple[int, ...]
    x_star: np.ndarray
    steps: int
    fresh_noise: bool = False


class Resampled(NamedTuple):
    """A method whose every step sees other data."""

    method: jaxals.Method
    draw: Partial

    def init(self, system: System, key: jax.Array, x0: jax.Array | None = None) -> jaxals.State:
        return self.method.init(system, key, x0)

    def step(self, system: System, state: jaxals.State) -> tuple[jaxals.State, jaxals.Info]:
        return self.method.step(self.draw(jax.random.fold_in(state.key, state.count)), state)


def _unit(v: np.ndarray) -> np.ndarray:
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def _extensions(seed: int) -> dict[str, Extension]:
    rng = np.random.default_rng(seed)
    A, x = _unit(rng.normal(size=(_M, _N))), _unit(rng.normal(size=_N))
    P = np.asarray(problems.positive_definite(_N, 10.0, seed=seed).A)
    P = P / np.trace(P)

    def equations(noise: jax.Array) -> System:
        data = A, np.arctan(A @ x) + noise
        return nonlinear.equations(lambda x, d: jnp.arctan(d[0] @ x) - d[1], data, _N)

    def balls(noise: jax.Array) -> System:
        data = x + A, 1 + noise
        return nonlinear.inequalities(
            lambda x, d: (((x - d[0]) ** 2).sum() - d[1] ** 2) / 2, data, _N
        )

    def regression(noise: jax.Array, safeguard: bool = False) -> System:
        def objective(v: jax.Array) -> jax.Array:
            return jnp.sqrt(1 + (A @ (v - x) - noise) ** 2).sum() * _N / _M

        return nonlinear.subspaces(objective, _N, 4, safeguard=safeguard)

    def inverse(noise: jax.Array) -> System:
        factor = np.linalg.cholesky(P) @ (np.eye(_N) + noise / _N**0.5)
        return nonlinear.inverse(factor @ factor.T, 4)

    return {
        "equations": Extension(equations, (_M,), x, 400),
        "feasibility": Extension(balls, (_M,), x, 1000),
        "subspaces": Extension(regression, (_M,), x, 100, fresh_noise=True),
        "inverse": Extension(inverse, (_N, _N), np.linalg.inv(P).ravel(), 60, fresh_noise=True),
    }


def _noisy(problem: Extension, key: jax.Array) -> System:
    return problem.build(_NOISE * jax.random.normal(key, problem.noise_shape))


def _panels(name: str, problem: Extension, options: Options) -> list[Curve]:
    rhos, x_star = np.logspace(-2, 3, options.pick(11, 6)), problem.x_star
    clean, draw = problem.build(np.zeros(problem.noise_shape)), Partial(partial(_noisy, problem))
    # An inverse starts from X* plus a multiple of I, which is positive definite.
    away = np.eye(_N).ravel() if name == "inverse" else np.ones(_N)
    away *= np.linalg.norm(x_star) / np.linalg.norm(away)

    def errors(method: jaxals.Method, system: System, case: str, **grid: list) -> np.ndarray:
        """The last errors, with the seeds first and then the grid's axes in reverse."""
        noisy = case == "noisy data"
        steps, seeds = problem.steps * (10 if noisy else 1), options.pick(15, 3)
        x0 = 0 * away if noisy else x_star + (30 if case == "far start" else 0.1) * away
        used = Resampled(method, draw) if noisy and problem.fresh_noise else method
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # some diverge
            x = jaxals.sweep(used, system, options.key, steps, seeds, grid, x0=x0).final.x
            squares = np.sum((np.asarray(x) - x_star) ** 2, axis=-1) / np.sum(x_star**2)
        return np.fmin(squares.T, _CEILING)

    curves = []
    for case in _CASES:
        system = draw(options.key) if case == "noisy data" else clean
        # SP is PS at rho = infinity, and so needs no program of its own.
        ps = errors(jaxals.ps(), system, case, rho=[*rhos, np.inf])
        als = errors(jaxals.als(), system, case, rho=list(rhos))
        series = {"SP": ps[:, -1:], "PS": ps[:, :-1], "ALS": als}
        if name == "subspaces" and case == "far start":
            series[_GUARDED] = errors(jaxals.sp(), clean.replace(safeguard=True), case)[:, None]
        series = {k: np.broadcast_to(v, (len(v), len(rhos))) for k, v in series.items()}
        names = f"penalty {RHO}", ERROR
        curves += [_curves.median(f"{name}, {case}", k, names, rhos, v) for k, v in series.items()]
    return curves


def measure(options: Options) -> list[Curve]:
    chosen = list(_extensions(options.seed).items())[: options.pick(4, 1)]
    return [curve for name, problem in chosen for curve in _panels(name, problem, options)]


def draw(curves: list[Curve]) -> Figure:
    panels = _curves.panels(curves)
    figure, axes = _style.grid(len(panels), 3, (3.1, 2.6))
    for ax, panel in zip(axes, panels.values(), strict=True):
        _style.lines(ax, panel, {_GUARDED: _style.GUIDE}, log="xy")
    return _style.finish(figure, curves, _style.MEDIAN)


def _best(curve: Curve) -> str:
    least = curve.y.min()
    return "diverges" if least >= _CEILING else number(least)


def _clearly_below(one: Curve, other: Curve) -> bool:
    return bool(one.high[one.y.argmin()] < other.low[other.y.argmin()])


def verdict(curves: list[Curve]) -> str:
    panels, parts = _curves.panels(curves), []
    least = {name: {k: c.y.min() for k, c in panel.items()} for name, panel in panels.items()}
    penalty = [name for name, y in least.items() if 2 * y["PS"] < y["SP"]]
    gains = sum(_clearly_below(panel["ALS"], panel["PS"]) for panel in panels.values())
    losses = sum(_clearly_below(panel["PS"], panel["ALS"]) for panel in panels.values())
    for name in dict.fromkeys(panel.partition(",")[0] for panel in panels):
        cases = (
            f"{case} " + " / ".join(_best(panels[f"{name}, {case}"][k]) for k in ("SP", *UPDATES))
            for case in _CASES
        )
        parts.append(f"{name[0].upper()}{name[1:]}: {'; '.join(cases)}.")
    parts += [f"{c.series} reaches {_best(c)}." for c in curves if c.series == _GUARDED]
    return (
        f"{outcome(name in penalty for name in panels)} With each method at its best rho, the "
        f"penalty at least halves SP's error in {len(penalty)} of {len(panels)} panels "
        f"({'; '.join(penalty) or 'none'}). Beyond the bands, the multiplier improves on PS in "
        f"{gains}, and does worse in {losses}. The errors of SP / PS / ALS follow. "
        + " ".join(parts)
    )
