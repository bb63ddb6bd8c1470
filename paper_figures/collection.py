"""SP, PS and ALS on sparse collection matrices."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from jaxals import io, problems, sketches, theory
from paper_figures import _race, _style
from paper_figures._curves import Curve
from paper_figures._runs import Options, unit_penalty

TITLE = "Sparse collection matrices"
CLAIM = "PS and ALS outperform SP on real sparse data."
SETUP = """Kaczmarz with uniform sampling for 50,000 steps; rho M starts at 1 on average, and the
rows keep their lengths. b comes from a planted solution, so every system is consistent. The
matrices are from the SuiteSparse Matrix Collection (Davis and Hu, 2011; CC-BY 4.0). Without
`--data` only ch8-8-b1, Trefethen_300 and bibd_16_8 are drawn, which jaxals generates."""

_BUILT_IN = ("ch8-8-b1", "Trefethen_300", "bibd_16_8")
_DENSE_ENTRIES = 2**24


def _matrices(folder: Path) -> dict[str, Any]:
    """Every matrix in a folder, apart from right-hand sides. What cannot be used is reported."""
    found = {}
    for path in sorted(folder.iterdir(), key=lambda path: path.name.lower()):
        name = Path(path.name.removesuffix(".gz")).stem
        if not path.is_file() or name.startswith(".") or name.endswith("_b"):
            continue
        try:
            A = sparse.csr_array(io.load(path, find_rhs=False)[0])
            if not A.count_nonzero() or not np.isfinite(A.data).all():
                raise ValueError("its entries must be finite, and not all zero")
        except (ValueError, OSError) as error:
            print(f"skipping {path.name}: {error}", file=sys.stderr)
        else:
            found[path.name if name in found else name] = A
    if not found:
        print(f"{folder} holds no matrix; drawing only the built-in ones", file=sys.stderr)
    return found


def measure(options: Options) -> list[Curve]:
    matrices: dict[str, Any] = {
        name: problems.named(name).A for name in options.pick(_BUILT_IN, _BUILT_IN[:1])
    }
    if options.data is not None:
        matrices |= _matrices(options.data)
    curves = []
    for name, matrix in matrices.items():
        A, b, _ = problems.planted(matrix, seed=options.seed)
        system, (m, n) = sketches.rows(A, b), A.shape
        # An SVD stays accurate on the ill-conditioned ones, where LSQR may not.
        small = m * n <= _DENSE_ENTRIES
        x_star = np.linalg.lstsq(matrix.toarray(), b)[0] if small else theory.solution(system)
        methods, keys = _race.contenders(unit_penalty(A)), options.keys(options.pick(5, 3))
        panel = f"{name}, {m} x {n}"
        curves += _race.race(panel, methods, system, x_star, keys, steps=50_000, every=50)
    return curves


def draw(curves: list[Curve]) -> Figure:
    by_step, by_time = _race.split(curves)
    figure, axes = _style.grid(2 * len(by_step), 6, (2.15, 1.85))
    for name, left, right in zip(by_step, axes[::2], axes[1::2], strict=True):
        _race.draw(left, by_step[name])
        _race.draw(right, by_time[name])
        left.set_title(name.rsplit(", ", 1)[0], fontweight="bold", parse_math=False)
        right.set(title=name.rsplit(", ", 1)[1], ylabel="")
        right.tick_params(labelleft=False)
    return _style.finish(figure, curves, _style.MEDIAN)


def verdict(curves: list[Curve]) -> str:
    return _race.against_sp(curves)
