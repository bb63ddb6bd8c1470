"""One figure for each claim of the paper. Run `python -m paper_figures --help`.

A figure's script has `TITLE`, `CLAIM` and `SETUP` for the gallery, and three functions:
`measure(options)` returns curves, `draw(curves)` a figure, and `verdict(curves)` a paragraph.
The last two see only what the CSV holds.
"""

NAMES = (
    "synthetic",
    "collection",
    "theorems",
    "cesaro",
    "limit",
    "plane",
    "samplers",
    "special_cases",
    "continuity",
    "noise",
    "learning",
    "constants",
)
