"""`jaxals solve`."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

import jaxals
from jaxals._cli import source
from jaxals._cli.flags import SOLUTION_SUFFIXES
from jaxals._cli.terminal import counted, say, show
from jaxals._tools import files

_ADVICE = {  # the solver's messages name Python arguments, which become flags
    "jaxals.lstsq with a ridge": "--ridge",
    "jaxals.lstsq": "--lstsq",
    "max_steps": "--max-steps",
    "assume_a": "--assume-a",
    "rtol": "--rtol",
    "atol": "--atol",
    ", go on from x0=solution.x,": "",
    ", or use float64 with jax_enable_x64": "",
}


def run(arguments: argparse.Namespace) -> int:
    """Solves, writes x and reports."""
    if arguments.out is not None:
        source.check_output(arguments.out, arguments, SOLUTION_SUFFIXES)
    jaxals.configure(devices=1)
    name, A, b, planted = source.read(arguments)
    options = {
        "rtol": arguments.rtol,
        "atol": arguments.atol,
        "max_steps": arguments.max_steps,
        "assume_a": arguments.assume_a,
        # The words of jax.random.key(seed), which would take a compile to make.
        "key": np.array(divmod(arguments.seed % 2**64, 2**32), np.uint32),
        "progress": sys.stderr.isatty() if arguments.progress is None else arguments.progress,
    }
    least_squares = arguments.lstsq or arguments.ridge is not None
    if least_squares:
        solution = jaxals.lstsq(A, b, ridge=arguments.ridge or 0.0, **options)
    else:
        solution = jaxals.solve(A, b, **options)
    x = np.asarray(solution.x)
    converged = bool(np.all(solution.converged))
    if arguments.out is not None:
        _write(arguments.out, x)
    report = {
        "source": name,
        "shape": list(A.shape),
        "planted": planted,
        "converged": converged,
        "status": _each(solution.status, lambda code: jaxals.Status(code).name.lower()),
        "steps": _each(solution.steps, int),
        "residual_norm": _each(solution.residual_norm, _finite),
        "condition_estimate": _each(solution.condition_estimate, _finite),
        "error_estimate": _each(solution.error_estimate, _finite),
        "picked": solution.picked,
        "message": _reworded(solution.message),
    }
    if least_squares:
        report["normal_residual_norm"] = _each(solution.normal_residual_norm, _finite)
    if arguments.json:
        report |= {"x": _listed(x)} if arguments.out is None else {"out": arguments.out}
        show(json.dumps(report, allow_nan=False))
    else:
        show(_text(report, x if arguments.out is None else None))
    if arguments.out is not None:
        say(f"wrote {arguments.out}" + ("" if converged else ", though it has not converged"))
    return 0 if converged else 1


def _reworded(message: str) -> str:
    for python, flag in _ADVICE.items():
        message = message.replace(python, flag)
    return message


def _text(report: dict[str, Any], x: np.ndarray | None) -> str:
    lines = ["{}: {:,} x {:,}".format(report["source"], *report["shape"])]
    lines.append(f"picked: {report['picked']}")
    parts = np.broadcast_arrays(*(report[name] for name in ("status", "steps", "residual_norm")))
    for k, (status, steps, residual) in enumerate(zip(*map(np.atleast_1d, parts), strict=True)):
        column = f"column {k + 1}: " if parts[0].ndim else ""
        size = math.nan if residual is None else residual
        outcome = f"{status.replace('_', ' ')} after {counted(steps, 'step')}"
        lines.append(f"{column}{outcome}; |b - Ax| = {size:.3g}")
    lines.append(report["message"])
    if x is not None:
        lines.append("x = " + np.array2string(x, prefix="x = ", threshold=20))
    return "\n".join(lines)


def _each(values: ArrayLike | None, convert: Callable[[Any], object]) -> Any:
    """A number, or nested lists of them, converted one by one."""
    return np.vectorize(convert, [object])(values).tolist()


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None  # JSON has no NaN


def _listed(x: np.ndarray) -> Any:
    if np.iscomplexobj(x):
        return {"real": _listed(x.real), "imag": _listed(x.imag)}
    return _each(x, _finite)


def _write(path: str, x: np.ndarray) -> None:
    suffix, columns = source.suffix(path), x.reshape(len(x), -1)
    with files.whole(path) as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".mtx":
            scipy.io.mmwrite(file, columns, symmetry="general")
        else:
            gap = "," if suffix == ".csv" else " "
            for row in columns.tolist():
                file.write(gap.join(repr(value).strip("()") for value in row).encode() + b"\n")
