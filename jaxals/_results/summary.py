"""The table of a paper: the cost of reaching a tolerance, as text and as LaTeX."""

import itertools
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from jaxals._results.axes import shown
from jaxals._results.crossings import quantile
from jaxals._results.labelled_arrays import free_name
from jaxals._results.latex import escaped


class Summary(dict[str, np.ndarray]):
    """Columns by name, of which the first `axes` say what each row is about."""

    axes = 0
    _headings: Mapping[str, tuple[str, str]] = MappingProxyType({})  # a column's group and unit

    def __repr__(self) -> str:
        columns = self._cells("-")
        widths, above = [max(map(len, column)) for column in columns], []
        for group, first, stop in self._groups():
            width = sum(widths[first:stop]) + 2 * (stop - first - 1)
            widths[first] += max(0, len(group) - width)
            above.append(group.center(width))
        rows = [
            [
                cell.ljust(width) if place < self.axes else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            for row in zip(*columns, strict=True)
        ]
        return "\n".join(map("  ".join, [above, *rows] if self._headings else rows))

    def latex(self, *, math: bool = False) -> str:
        """A tabular that needs no package. Labels are escaped, so they print as they are.

        Args:
            math: Whether text between dollars is set as mathematics.
        """
        head, *rows = (
            " & ".join(escaped(cell, math) for cell in row) + r" \\"
            for row in zip(*self._cells("--"), strict=True)
        )
        if self._headings:
            groups = self._groups()
            above = (rf"\multicolumn{{{b - a}}}{{c}}{{{escaped(g, math)}}}" for g, a, b in groups)
            head = " & ".join(above) + " \\\\\n" + head
        opening = r"\begin{tabular}{" + "l" * self.axes + "r" * (len(self) - self.axes) + "}"
        return "\n".join([opening, r"\hline", head, r"\hline", *rows, r"\hline", r"\end{tabular}"])

    def _groups(self) -> list[tuple[str, int, int]]:
        """Each heading of the upper row, with the range of the columns under it."""
        groups = [self._headings.get(name, ("", name))[0] for name in self]
        spans = (list(span) for _, span in itertools.groupby(range(len(self)), groups.__getitem__))
        return [(groups[span[0]], span[0], span[-1] + 1) for span in spans]

    def _cells(self, never: str) -> list[list[str]]:
        return [
            [
                self._headings.get(name, ("", name))[1],
                *(shown(column) if place < self.axes else (_figure(v, never) for v in column)),
            ]
            for place, (name, column) in enumerate(self.items())
        ]


def summarised(
    axes: dict[str, np.ndarray], spent: dict[str, np.ndarray], across: str | None
) -> Summary:
    """The medians of costs of shape (*grid, seeds), which are infinite where a run failed."""
    if not spent:
        raise ValueError("units must name at least one cost, such as 'steps'")
    if across is not None and across not in axes:
        raise ValueError(f"across is {across!r}, but the axes are {list(axes)}")
    figures = {unit: quantile(cost, 0.5, -1) for unit, cost in spent.items()}
    figures["reached"] = np.isfinite(next(iter(spent.values()))).sum(axis=-1)
    down = {name: values for name, values in axes.items() if name != across}
    spread = np.meshgrid(*down.values(), indexing="ij")
    table, headings = Summary(zip(down, map(np.ravel, spread), strict=True)), {}
    if across is None:
        for unit, figure in figures.items():
            table[free_name(unit, table)] = np.ravel(figure)
    else:
        for place, text in enumerate(shown(axes[across])):
            group = text if axes[across].dtype == object else f"{across} = {text}"
            for unit, figure in figures.items():
                name = free_name(f"{group}: {unit}", table)
                table[name] = np.ravel(figure.take(place, list(axes).index(across)))
                headings[name] = group, unit
    table.axes, table._headings = len(down), headings
    return table


def _figure(value: float, never: str) -> str:
    if not np.isfinite(value):
        return never
    return f"{value:,.0f}" if 99.5 <= value < 1e9 else f"{value:.3g}"
