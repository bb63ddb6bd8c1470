"""One figure for each claim of the paper. Run `python -m paper_figures --help`."""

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
    "conditioning",
    "inconsistent",
    "extensions",
)
