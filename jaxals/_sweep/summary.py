"""The table of a paper: the cost of reaching a tolerance, as text and as LaTeX."""

import numpy as np

from jaxals._sweep.axes import shown
from jaxals._sweep.crossings import quantile

_GREEK = {"rho": "ρ", "theta": "θ", "tau": "τ", "mu": "μ", "nu": "ν", "omega": "ω", "sigma": "σ"}  # noqa: RUF001
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {letter: f"$\\{name}$" for name, letter in _GREEK.items()}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}  # after \\, [ and * would be its options
)


class Summary(dict[str, np.ndarray]):
    """Columns by name, of which the first `axes` say what each row is about."""

    axes = 0

    def __repr__(self) -> str:
        columns = self._cells("-")
        widths = [max(map(len, column)) for column in columns]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if place < self.axes else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in zip(*columns, strict=True)
        )

    def latex(self) -> str:
        """A tabular that needs no package. Labels are escaped, so they print as they are."""
        head, *rows = (
            " & ".join(cell.translate(_ESCAPES) for cell in row) + r" \\"
            for row in zip(*self._cells("--"), strict=True)
        )
        opening = r"\begin{tabular}{" + "l" * self.axes + "r" * (len(self) - self.axes) + "}"
        return "\n".join([opening, r"\hline", head, r"\hline", *rows, r"\hline", r"\end{tabular}"])

    def _cells(self, never: str) -> list[list[str]]:
        return [
            [name, *(shown(v) if place < self.axes else _figure(v, never) for v in column)]
            for place, (name, column) in enumerate(self.items())
        ]


def summarised(
    axes: dict[str, np.ndarray], spent: dict[str, np.ndarray], across: str | None
) -> Summary:
    """The medians of costs of shape (*grid, seeds), which are infinite where a run failed."""
    if not spent:
        raise ValueError("units must name at least one cost, such as 'steps'")
    figures = {unit: quantile(cost, 0.5, -1) for unit, cost in spent.items()}
    figures["reached"] = np.isfinite(next(iter(spent.values()))).sum(axis=-1)
    if across is not None:
        if across not in axes:
            raise ValueError(f"across is {across!r}, but the axes are {list(axes)}")
        numeric = axes[across].dtype != object
        figures = {
            f"{across} = " * numeric + f"{shown(value)}: {unit}": figure.take(
                place, list(axes).index(across)
            )
            for place, value in enumerate(axes[across])
            for unit, figure in figures.items()
        }
        axes = {name: values for name, values in axes.items() if name != across}
    table = Summary(
        zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True)
    )
    table.axes = len(axes)
    for name, figure in figures.items():
        table[f"value.{name}" if name in table else name] = np.ravel(figure)
    return table


def _figure(value: float, never: str) -> str:
    if not np.isfinite(value):
        return never
    return f"{value:,.0f}" if 99.5 <= value < 1e9 else f"{value:.3g}"
