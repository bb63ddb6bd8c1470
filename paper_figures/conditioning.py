"""The methods that do beat SP, against the conditioning."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import jaxals
from jaxals import methods, metrics, plot, problems, sketches
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import TOLERANCE, Options
from paper_figures._words import number, outcome, span

TITLE = "Conditioning"
CLAIM = """Point-SAGA and Nesterov's method take far fewer steps than SP on ill-conditioned systems.
The paper does not claim this, and neither method is its own."""
SETUP = """Kaczmarz with uniform sampling on unit rows with a planted solution; sigma is the least
nonzero singular value. Relaxed SP has the best of 1, 1.2, 1.5 and 1.8, and PS and ALS have rho = 1.
Point-SAGA (Defazio, 2016), conjugate steps and `nesterov()` have their defaults, and adaptive
momentum is `sp(momentum="adaptive")`. Exact Nesterov is given mu = sigma^2/m and nu = m, which a
user lacks. A run has at most 30 million steps. Where SP would need over half of those, only
Point-SAGA and the two forms of Nesterov's method are run, and the hollow marks set them against the
steps that SP's mean iterate needs, which its mean error cannot beat. A matrix with 10 m/sigma over
the limit is left out. The collection needs `--data`."""

_MOST, _DENSE_ENTRIES = 30_000_000, 2**24
_NAMES = "1 / \N{GREEK SMALL LETTER SIGMA}", f"steps to {TOLERANCE:g}, over SP's"
_RELAXED, _BOUNDED = "relaxed SP", ", against a bound"
_FAST = ["Point-SAGA", "exact Nesterov", "nesterov()"]
_OMEGAS = {f"SP {omega}": jaxals.ps(np.inf, relaxation=omega) for omega in (1, 1.2, 1.5, 1.8)}
_OTHERS = {
    "PS": jaxals.ps(1.0),
    "ALS": jaxals.als(1.0),
    "conjugate": methods.conjugate(),
    "adaptive momentum": jaxals.sp(momentum="adaptive"),
}


def _ratios(options: Options, name: str, matrix: np.ndarray | sparse.csr_array) -> list[Curve]:
    norms = np.sqrt((abs(matrix) ** 2).sum(axis=1))
    unit = sparse.diags_array(1 / norms[norms > 0]) @ matrix[norms > 0]
    A, b, x = problems.planted(unit, seed=options.seed)
    _, s, V = np.linalg.svd(A.toarray() if sparse.issparse(A) else A, full_matrices=False)
    m, s, V = len(b), s[s > 1e-12 * s[0]], V[s > 1e-12 * s[0]]
    if 10 * m / s[-1] > _MOST:
        print(f"leaving out {name}: 1/sigma is {1 / s[-1]:.2g}", file=sys.stderr)
        return []
    # Along a singular vector, SP's mean iterate loses s^2/m of its error at each step.
    k, weights = np.geomspace(1, 1e13, 6000), abs(V @ x) ** 2
    least = k[np.argmax((1 - s**2 / m) ** (2 * k[:, None]) @ weights <= TOLERANCE * weights.sum())]

    fast = methods.point_saga(), methods.nesterov(s[-1] ** 2 / m, m), methods.nesterov()
    chosen = dict(zip(_FAST, fast, strict=True))
    chosen |= _OMEGAS | _OTHERS if least < _MOST / 2 else {}
    system, error = sketches.rows(A, b), metrics.error(V.conj().T @ (V @ x), relative=True)
    # Systems of one shape are recorded alike, so that they share their compiling.
    every = max(20, int(min(least, 20 * m / s[-1])) // 50) if sparse.issparse(A) else 200
    result = jaxals.study(
        lambda seed, method: (method, system, error),
        *(options.key, min(_MOST, 32_000 * every), options.pick(3, 1), {"method": chosen}, every),
        until=TOLERANCE,
    )
    steps = dict(zip(chosen, np.median(result.steps_to(TOLERANCE), axis=-1), strict=True))
    sp, ending = steps.get("SP 1", least), "" if "SP 1" in steps else _BOUNDED
    if not ending:
        steps[_RELAXED] = min(steps.pop(relaxed) for relaxed in _OMEGAS)
    place = _NAMES, [1 / s[-1]]
    return [
        Curve(name, n + ending, *place, [count / sp], result.seeds) for n, count in steps.items()
    ]


def measure(options: Options) -> list[Curve]:
    matrices = {
        f"generated, condition {c}": problems.spectrum(200, 40, np.geomspace(1, c, 40)).A
        for c in options.pick([1, 3, 10, 30, 100, 200], [3, 30])
    }
    if options.data is not None and not options.quick:
        found = _inputs.matrices(options.data).items()
        matrices |= {name: A for name, A in found if np.prod(A.shape) <= _DENSE_ENTRIES}
    return [curve for name, A in matrices.items() for curve in _ratios(options, name, A)]


def draw(curves: list[Curve]) -> Figure:
    looks = {_RELAXED: _style.dots("SP") | {"marker": "_", "markersize": 7}}
    looks |= {"PS": _style.dots("PS"), "ALS": _style.dots("ALS") | {"marker": "+"}}
    marks = zip([*_FAST, "conjugate", "adaptive momentum"], "oD^xv", strict=True)
    for place, (name, mark) in enumerate(marks):
        looks[name] = plot.style(place) | {"marker": mark, "linestyle": "none"}
    looks |= {name + _BOUNDED: looks[name] | {"markerfacecolor": "none"} for name in _FAST}
    groups: dict[str, list[Curve]] = {}
    for curve in reversed(curves):
        generated = curve.panel.startswith("generated, ")
        title = "generated, 200 x 40" if generated else "collection matrices"
        groups.setdefault(title, []).append(curve)
    figure, axes = _style.grid(len(groups), 2, (3.5, 3.0))
    for ax, (title, group) in zip(axes, groups.items(), strict=True):
        ax.axhline(1, color="k", linewidth=0.8)
        series = {
            name: Curve(title, name, _NAMES, *np.hstack([[c.x, c.y] for c in own]))
            for name in looks
            if (own := [curve for curve in group if curve.series == name])
        }
        _style.lines(ax, series, looks, log="xy")
    for ax in axes[1:]:
        ax.sharey(axes[0])
    note = "Medians of {seeds} seeds. Above the line, SP wins."
    return _style.finish(figure, curves, note, columns=2 * len(axes))


def verdict(curves: list[Curve]) -> str:
    def ratios(name: str, low: float, high: float = np.inf) -> list[float]:
        own = (curve for curve in curves if curve.series.removesuffix(_BOUNDED) == name)
        return [curve.y[0] for curve in own if low <= curve.x[0] < high]

    hard = [ratio for name in _FAST for ratio in ratios(name, 10)]
    text = f"{outcome(ratio < 0.5 for ratio in hard)} These are multiples of SP's steps."
    bands = {"under 2": (0, 2), "from 2 to 10": (2, 10), "over 10": (10, np.inf)}
    for words, band in bands.items():
        if found := {name: ratios(name, *band) for name in _FAST if ratios(name, *band)}:
            spans = ", ".join(f"{name} {span(each)}" for name, each in found.items())
            text += f" On the {len(found[_FAST[0]])} systems with 1/sigma {words}: {spans}."
    spans = ", ".join(f"{name} {span(ratios(name, 0))}" for name in (_RELAXED, *_OTHERS))
    losses = sum(ratio > 1 for ratio in ratios(_FAST[0], 0))
    return (
        f"{text} Wherever they ran: {spans}. Point-SAGA lost to SP on {number(losses)} of "
        f"{len(_curves.panels(curves))} systems."
    )
