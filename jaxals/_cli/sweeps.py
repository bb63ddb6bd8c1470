"""The sweeps of `jaxals compare`: one for each method, or one for all three of the paper's."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxals
from jaxals import Method, State, SweepResult, methods
from jaxals._cli.terminal import say
from jaxals._tools.progress import reporter
from jaxals.sketches import System

_JOINT = "SP, PS and ALS"

_Runs = dict[str, tuple[Method, dict[str, Any] | None]]  # by label, a method and its grid


class Form(methods.Update):
    """ALS if `augmented` is 1, and PS if it is 0. Both are SP at rho = infinity."""

    augmented: float = 1.0

    def step(self, sketch: methods.Sketch, state: State) -> State:
        u = sketch.solve(sketch.residual(state.x), state.z)
        return state.replace(x=sketch.move(state.x, u), z=jnp.where(self.augmented, u, 0))


class Sweeps(NamedTuple):
    """What all sweeps of a comparison share.

    Attributes:
        options: The steps, and further arguments of `jaxals.sweep`.
        progress: Whether to show bars. None shows them on a terminal.
        folder: Where to keep a checkpoint for each sweep.
    """

    system: System
    key: jax.Array
    options: dict[str, Any]
    progress: bool | None
    folder: Path | None

    def apart(self, ps: Method, rhos: Any, others: dict[str, Method]) -> dict[str, SweepResult]:
        """The results by label: SP, PS and ALS with the c and the sampler of `ps`, and the rest."""
        sp, als = jaxals.sp(ps.sampler), jaxals.als(c=ps.c, sampler=ps.sampler)
        grid = {"rho": rhos}
        return self._each({"SP": (sp, None), "PS": (ps, grid), "ALS": (als, grid)}, others)

    def together(self, ps: Method, rhos: Any, others: dict[str, Method]) -> dict[str, SweepResult]:
        """The same, with one program to compile for SP, PS and ALS in place of three."""
        either = methods.from_update(Form(), c=ps.c, sampler=ps.sampler)
        grid = {"augmented": [0.0, 1.0], "rho": [*rhos, np.inf]}
        results = self._each({_JOINT: (either, grid)}, others)
        joint = results.pop(_JOINT)
        return {
            "SP": joint.select(augmented=0, rho=np.inf),
            "PS": joint.select(augmented=0, rho=list(rhos)),
            "ALS": joint.select(augmented=1, rho=list(rhos)),
        } | results

    def _each(self, paper: _Runs, others: dict[str, Method]) -> dict[str, SweepResult]:
        runs, results = paper | {name: (method, None) for name, method in others.items()}, {}
        visible = sys.stderr.isatty() if self.progress is None else self.progress
        for name, (method, grid) in runs.items():
            if not visible:
                say(f"running {name}")
            path = self.folder and self.folder / f"{name.lower().replace(':', '_')}.npz"
            with reporter(visible, f"{name:>3}") as report:
                own: dict[str, Any] = {"grid": grid, "progress": report, "checkpoint": path}
                results[name] = jaxals.sweep(method, self.system, self.key, **self.options, **own)
        return results
