"""The gallery page, written from the scripts and the committed CSVs."""

import importlib
import re
import textwrap
from pathlib import Path

from paper_figures import NAMES, _curves

PAGE = Path(__file__).with_name("README.md")
FOLDER = Path(__file__).with_name("gallery")

_OPENING = """\
# Figures for the paper

"ALS: Augmented Lagrangian Sketching Methods for Linear Systems" announces experiments on synthetic
and real sparse data, but its text has no experiment section and no figure. So these are not
reproductions: they are jaxals' own experiments, one for each claim.

```sh
make figures                                   # all of them, offline, into figures/
python -m paper_figures noise limit --out DIR  # some of them
python -m paper_figures collection --data DIR  # adds every matrix in a folder
python -m paper_figures --quick                # fewer panels and seeds
python -m paper_figures --gallery --data DIR   # redraws this page, with its numbers
```

Each figure is written as a PNG, a PDF with its fonts, and a CSV of the plotted numbers. The same
`--seed` gives the same numbers. This page is generated, and each verdict is computed from its CSV;
to change the text, edit the figure's script.

SP is sketch-and-project, PS penalty sketching and ALS augmented Lagrangian sketching. The penalty
rho acts through rho M, where M is a row's squared norm for Kaczmarz, and is multiplied by c after
each step. Runs start from 0, in float64. The relative squared error is |x - x*|^2 / |x*|^2. Cost is
in steps, in flops, or in passes, which read as many rows as A has; nothing here is timed.
"""
_CLOSING = """\
## Adding a figure

Write `NAME.py` and add it to `NAMES` in `__init__.py`. [`synthetic.py`](synthetic.py) is a model.

| the script's | is |
| --- | --- |
| `TITLE`, `CLAIM`, `SETUP` | the text for this page |
| `measure(options)` | a list of `Curve`, for the CSV; `_curves.medians` makes them of a study |
| `draw(curves)` | a figure; `_style.grid` makes it 3.4 or 7 inches wide. Panels get letters. |
| `verdict(curves)` | a paragraph. Like `draw`, it sees only what the CSV holds. |
"""


def _paragraph(label: str, text: str) -> str:
    line = " ".join(f"**{label}.** {text}".split())
    # A line that began with "1." or a minus sign would start a list.
    line = re.sub(r" (?=1\. |- )", "\0", line)
    wrapped = textwrap.fill(line, 100, break_long_words=False, break_on_hyphens=False)
    return wrapped.replace("\0", " ")


def page() -> str:
    """The text of the gallery."""
    parts = [_OPENING.rstrip()]
    for place, name in enumerate(NAMES, 1):
        script, table = importlib.import_module(f"paper_figures.{name}"), FOLDER / f"{name}.csv"
        if not table.exists():
            continue
        parts += [
            f"## {place}. {script.TITLE}",
            _paragraph("Claim", script.CLAIM),
            f"![{script.TITLE}](gallery/{name}.png)",
            _paragraph("Set-up", script.SETUP),
            _paragraph("Verdict", script.verdict(_curves.read(table))),
            f"[`{name}.py`]({name}.py), [numbers](gallery/{name}.csv)",
        ]
    return "\n\n".join([*parts, _CLOSING])
