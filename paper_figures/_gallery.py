"""The gallery page, written from the scripts and the committed CSVs."""

import importlib
import json
import os
import platform
import re
import textwrap
from pathlib import Path

import jax

from paper_figures import NAMES, _curves

PAGE = Path(__file__).with_name("README.md")
FOLDER = Path(__file__).with_name("gallery")
_MACHINES = FOLDER / "machines.json"
_TIMED = ("synthetic", "collection", "samplers")

_OPENING = """\
# Figures for the paper

"ALS: Augmented Lagrangian Sketching Methods for Linear Systems" announces experiments on synthetic
and real sparse data, but its text has no experiment section and no figure. So these are not
reproductions: they are jaxals' own experiments, one for each claim.

```sh
make figures                                   # all twelve, offline, into figures/
python -m paper_figures noise limit --out DIR  # some of them
python -m paper_figures collection --data DIR  # adds every matrix in a folder
python -m paper_figures --quick                # fewer panels and seeds; no useful timings
python -m paper_figures --gallery --data DIR   # redraws this page, with its numbers
```

Each figure is written as a PNG, a PDF and a CSV of the plotted numbers. The same `--seed` gives the
same numbers, apart from timings. This page is generated, and each verdict is computed from its
CSV; to change the text, edit the figure's script.

SP is sketch-and-project, PS penalty sketching and ALS augmented Lagrangian sketching. The penalty
rho acts through rho M, where M is a row's squared norm for Kaczmarz, and is multiplied by c after
each step. Runs start from 0, in float64. The relative squared error is |x - x*|^2 / |x*|^2. A time
axis is the wall time of a method's quickest run, spread evenly over its steps. It includes the
recording, and leaves out compiling and building the system. A step of SP, PS or ALS does nearly
the same arithmetic, so a gap in time at equal steps comes from the compiled code or from load.
"""


def _machines() -> dict[str, str]:
    return json.loads(_MACHINES.read_text(encoding="utf-8")) if _MACHINES.exists() else {}


def note_machine(name: str) -> None:
    """Keeps what a figure's timings were measured on, if it has any."""
    if name in _TIMED:
        here = (
            f"{platform.system()} {platform.machine()} with {os.cpu_count()} cores, "
            f"JAX {jax.__version__} on the {jax.default_backend().upper()}"
        )
        _MACHINES.write_text(json.dumps(_machines() | {name: here}, indent=2) + "\n", "utf-8")


def _paragraph(label: str, text: str) -> str:
    line = " ".join(f"**{label}.** {text}".split())
    # A line that began with "1." or a minus sign would start a list.
    line = re.sub(r" (?=1\. |- )", "\0", line)
    wrapped = textwrap.fill(line, 100, break_long_words=False, break_on_hyphens=False)
    return wrapped.replace("\0", " ")


def page() -> str:
    """The text of the gallery."""
    parts, machines = [_OPENING.rstrip()], _machines()
    for place, name in enumerate(NAMES, 1):
        script, table = importlib.import_module(f"paper_figures.{name}"), FOLDER / f"{name}.csv"
        if not table.exists():
            continue
        timed = f" Timed on {machines[name]}." if name in machines else ""
        parts += [
            f"## {place}. {script.TITLE}",
            _paragraph("Claim", script.CLAIM),
            f"![{script.TITLE}](gallery/{name}.png)",
            _paragraph("Set-up", script.SETUP + timed),
            _paragraph("Verdict", script.verdict(_curves.read(table))),
            f"[`{name}.py`]({name}.py), [numbers](gallery/{name}.csv)",
        ]
    return "\n\n".join(parts) + "\n"
