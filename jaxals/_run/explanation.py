"""`explain`."""

import dataclasses
from collections.abc import Iterable

from jaxals._backend.tracing import is_traced
from jaxals._run import choice
from jaxals._run.api import check_run
from jaxals._run.driver import MOST_STEPS
from jaxals._run.loop import Iteration, Loop
from jaxals._run.side_by_side import SideBySide
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals.methods._parameters import prepared_for_grid
from jaxals.sketches import System

_MEANINGS = {
    "scan": "one call of method.step after another",
    "planned": "the draws and penalties of many steps are worked out at once",
    "lazy": "passes over x are put off until a record or the end of a chunk",
    "short_rows": "a step on short rows is differentiated at their length",
    "tracked": "the residuals of all sketches are updated from a table",
    "side_by_side": "each line of A is read once for all the points",
    "vmap": "the points take the run's loop together, and share its draws",
    "in_turn": "each point takes the run's loop by itself",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """How a method will be run.

    Attributes:
        run: The loop of a run: "scan", "planned", "lazy", "tracked" or "short_rows".
        grid: How the points of a sweep's grid go: "side_by_side", "vmap" or "in_turn".
        rows: The rows of A that a step reads, or None if that is unknown or traced.
        flops: Its flops, likewise.
        reasons: For each shortcut that does not apply, why.
    """

    run: str
    grid: str
    rows: float | None
    flops: float | None
    reasons: dict[str, str]

    def __repr__(self) -> str:
        lines = [
            f"{what}: {name} ({_MEANINGS[name]})"
            for what, name in (("run", self.run), ("grid", self.grid))
        ]
        if self.rows is not None:
            lines.append(f"a step: {self.rows:.3g} x a row of A, {self.flops:,.0f} flops")
        return "\n".join(lines + [f"not {name}: {why}" for name, why in self.reasons.items()])


@entry
def explain(
    method: Iteration,
    system: System,
    steps: int | None = None,
    every: int | None = None,
    grid: Iterable[str] = (),
) -> Explanation:
    """Which loop `run` and `sweep` will take, what a step costs, and why no other shortcut applies.

    It traces a step, and runs none. With `shortcuts=False` a run is always "scan".

    Args:
        method: As for `run`.
        system: As for `run`.
        steps: The steps of all the runs together. None is a great many.
        every: The steps between two records. None is a run that has no record.
        grid: A sweep's grid, or the names in it. By default, one that does not change the draws.
    """
    check_run(method, system)
    steps = MOST_STEPS if steps is None else checks.integer("steps", steps, least=0)
    every = None if every is None else checks.integer("every", every)
    names = (grid,) if isinstance(grid, str) else tuple(grid)
    method, system = prepared_for_grid(method, names), system.with_tables()
    code = choice.code_of(method, system)
    found = {
        kind.name: choice.why_not(kind, method, system, steps, every, code)
        for kind in choice.SHORTCUTS
    }
    run = next((name for name, reason in found.items() if reason is None), Loop.name)
    way, found[SideBySide.name] = choice.grid_loop_for(method, system, names, code)
    rows = flops = None
    if hasattr(method, "step_cost") and not is_traced(cost := method.step_cost(system)):
        rows, flops = map(float, cost)
    return Explanation(run, way, rows, flops, {name: why for name, why in found.items() if why})
