"""A finished comparison, as a table and as a figure."""

import dataclasses
import textwrap
from typing import Any

import numpy as np

from jaxals import SweepResult, plot
from jaxals._cli.source import suffix
from jaxals._cli.terminal import counted, table
from jaxals._results.crossings import quantile
from jaxals._tools import files

_RHO = "\N{GREEK SMALL LETTER RHO}"
_ERROR = "relative error"
_MARKERS: dict[str, dict[str, Any]] = {
    "PS": {"marker": "o", "markersize": 7, "fillstyle": "none"},
    "ALS": {"marker": "x"},
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The sweeps, by "SP", "PS", "ALS" and other labels, with relative errors as their records.

    Attributes:
        strengths: The swept values of rho M, for the typical M.
    """

    results: dict[str, SweepResult]
    strengths: np.ndarray
    tolerance: float

    def steps(self, name: str) -> np.ndarray:
        """The steps to the tolerance, of shape (penalties, seeds); one row without a grid."""
        return np.atleast_2d(plot.steps_to(self.results[name], self.tolerance))

    def errors(self, name: str) -> np.ndarray:
        """The last errors, in the same shape."""
        return np.atleast_2d(np.asarray(self.results[name].values)[..., -1])

    def medians(self, name: str) -> np.ndarray:
        """The median of `steps` over seeds."""
        return quantile(self.steps(name), 0.5, -1)

    @property
    def complete(self) -> bool:
        """Whether every run reached the tolerance."""
        return all(np.isfinite(self.steps(name)).all() for name in self.results)

    def table(self) -> str:
        """One row for each update and penalty."""
        rows = [("method", "rho M", "rho", "steps", "/ SP", "reached", "last error")]
        plain = self.medians("SP")[0]
        for name, result in self.results.items():
            penalties = [("inf", "inf") if name == "SP" else ("-", "-")]
            if result.grid:
                pairs = zip(self.strengths, result.grid["rho"], strict=True)
                penalties = [(f"{strength:g}", f"{rho:.3g}") for strength, rho in pairs]
            runs = zip(
                penalties, self.medians(name), self.steps(name), self.errors(name), strict=True
            )
            for (strength, rho), median, steps, errors in runs:
                rows.append(
                    (
                        name,
                        strength,
                        rho,
                        f"{median:,.0f}" if np.isfinite(median) else "not reached",
                        f"{median / plain:.2f}" if np.isfinite([median, plain]).all() else "-",
                        f"{np.isfinite(steps).sum()}/{len(steps)}",
                        f"{quantile(errors, 0.5, -1):.1e}",
                    )
                )
        return table(rows, ">")

    def save(self, path: str, title: str) -> None:
        """Draws the curves at one penalty beside a summary of all of them."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10.5, 4.6), dpi=150, layout="constrained")
        left, right = figure.subplots(1, 2)
        self._curves(left)
        self._by_penalty(right, left.lines)
        lines = [textwrap.fill(line, 105) for line in title.split("\n")]
        figure.suptitle("\n".join(lines), parse_math=False, usetex=False)
        seeds = counted(self.results["SP"].seeds, "seed")
        handles, labels = left.get_legend_handles_labels()
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=min(len(labels), 6),
            frameon=False,
            title=f"medians of {seeds}; bands from 10% to 90%",
        )
        with files.whole(path) as file:
            figure.savefig(file, format=suffix(path)[1:])

    def _curves(self, ax: Any) -> None:
        k = int(np.abs(np.log(self.strengths)).argmin())
        at = {"rho": float(self.results["PS"].grid["rho"][k])}
        title = f"Convergence at {_RHO}M = {self.strengths[k]:g} ({_RHO} = {at['rho']:.3g})"
        plot.convergence(self.results, ax=ax, at=at, title=title, ylabel=_ERROR, legend=False)
        shown = {name: k if result.grid else 0 for name, result in self.results.items()}
        times = np.array([self.medians(name)[row] for name, row in shown.items()])
        if np.isfinite(times).any():
            ax.axhline(self.tolerance, color="0.5", linestyle=":", linewidth=1, label="tolerance")
            # Curves go on down to rounding level, which would squeeze the part that matters.
            top = max(np.nanmax(line.get_ydata()) for line in ax.lines)
            ax.set_ylim(self.tolerance / 30, 2 * top)
        if np.isfinite(times).all():
            ax.set_xlim(0, min(np.ceil(1.2 * times.max()), self.results["SP"].steps[-1]))
        ax.locator_params("x", nbins=5, integer=True, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_formatter("{x:,.0f}")
        _sparse_log_ticks(ax, "{x:g}")

    def _by_penalty(self, ax: Any, curves: Any) -> None:
        last, times = int(self.results["SP"].steps[-1]), [*map(self.medians, self.results)]
        by_steps = np.isfinite(np.concatenate(times)).mean() > 0.5
        ends = self.strengths[[0, -1]] * [0.7, 1 / 0.7]
        for name, curve in zip(self.results, curves, strict=False):
            values = self.steps(name) if by_steps else np.maximum(self.errors(name), 1e-17)
            low, middle, high = (quantile(values, q, -1) for q in (0.1, 0.5, 0.9))
            across = self.strengths if self.results[name].grid else ends
            low, middle, high = (np.broadcast_to(a, across.shape) for a in (low, middle, high))
            look = {"color": curve.get_color(), "ls": curve.get_ls(), "lw": curve.get_lw()}
            ax.plot(across, middle, **look, **_MARKERS.get(name, {}))
            ax.fill_between(across, low, high, color=look["color"], alpha=0.18, linewidth=0)
        ax.set(xscale="log", yscale="log", xlim=ends)
        xlabel = f"{_RHO}M: the penalty, scaled to the matrix"
        if by_steps:
            title, ylabel = f"Steps to a relative error of {self.tolerance:g}", "steps"
            if not np.isfinite(np.concatenate(times)).all():
                xlabel += f"\n(no mark: not reached in {last:,} steps)"
        else:
            few = "mostly not" if np.isfinite(np.concatenate(times)).any() else "not"
            title = f"Error after {last:,} steps ({self.tolerance:g} {few} reached)"
            ylabel = _ERROR
        plot.decorate(ax, title=title, xlabel=xlabel, ylabel=ylabel)
        ax.xaxis.set_major_formatter("{x:g}")
        _sparse_log_ticks(ax, "{x:,.0f}" if by_steps else "{x:g}")


def _sparse_log_ticks(ax: Any, form: str) -> None:
    """Labels 1, 2 and 5 on a scale that is too short for its powers of ten to be enough."""
    from matplotlib import ticker

    low, high = ax.get_ylim()
    if high < 300 * low:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(form)
        ax.yaxis.set_minor_locator(ticker.NullLocator())
