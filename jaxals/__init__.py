"""Randomized sketching solvers for Ax = b: sketch-and-project, penalty and augmented Lagrangian."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxals import (
        catalogue,
        io,
        methods,
        metrics,
        nonlinear,
        plot,
        problems,
        sampling,
        sketches,
        theory,
    )
    from jaxals._discrepancy import discrepancy
    from jaxals._results import SweepResult
    from jaxals._run import explain, run
    from jaxals._solve import Solution, Status, lstsq, operator, solve
    from jaxals._study import study
    from jaxals._sweep import sweep
    from jaxals._tools.process import configure
    from jaxals._tune import tune
    from jaxals.methods import als, ps, ridge, sp
    from jaxals.methods._method import Method
    from jaxals.methods._rho import schedule
    from jaxals.methods._state import Info, State

__version__ = "0.1.0"

__all__ = [
    "Info",
    "Method",
    "Solution",
    "State",
    "Status",
    "SweepResult",
    "als",
    "catalogue",
    "configure",
    "discrepancy",
    "explain",
    "io",
    "lstsq",
    "methods",
    "metrics",
    "nonlinear",
    "operator",
    "plot",
    "problems",
    "ps",
    "ridge",
    "run",
    "sampling",
    "schedule",
    "sketches",
    "solve",
    "sp",
    "study",
    "sweep",
    "theory",
    "tune",
]

# Names are imported on first use, so that `jaxals --help` need not wait for JAX. The modules load
# in this order, lowest layer first: threads that took different orders could deadlock.
_MODULES = """
    _tools.process _matrices sketches sampling methods methods._method methods._rho _run _results
    _sweep _solve _discrepancy _tune _study io metrics plot problems theory nonlinear catalogue
""".split()  # noqa: SIM905

if not TYPE_CHECKING:  # a type checker that saw __getattr__ would accept misspelt names

    def __getattr__(name: str) -> object:
        if name in __all__:
            for path in _MODULES:  # the lowest that holds a name is the one that defines it
                module = importlib.import_module(f"{__name__}.{path}")
                if name == path or (name not in _MODULES and name in vars(module)):
                    globals()[name] = module if name == path else getattr(module, name)
                    return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
