"""Derivatives on a sparse A of which a few rows are far longer than the rest.

A step reads a long row in a loop of unknown length. Reverse mode cannot pass through that, so it
reads every row at the length of the longest. Here each run of steps between two records first asks
whether all its rows are short, and if so works on a matrix that has no others.

Its condition is that the family is the built-in rows, drawn without a look at x.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
from jax import lax

from jaxals._backend.batching import largest
from jaxals._backend.residuals import OF_A_CHUNK
from jaxals._matrices.sparse import Sparse
from jaxals._run.planned import Planned
from jaxals._tools.loops import Count
from jaxals.methods._method import Method
from jaxals.methods._state import Iterate
from jaxals.methods._step import Plan, Stepper
from jaxals.sketches import System
from jaxals.sketches._rows import Inequalities, Rows

_FAR_LONGER = 4


class ShortRows(Planned):
    """One run that may be differentiated."""

    name: ClassVar[str] = "short_rows"
    for_derivatives: ClassVar[bool] = True

    @classmethod
    def why_not(cls, method: Method, system: System) -> str | None:
        A = system.A
        if type(system) not in (Rows, Inequalities) or not isinstance(A, Sparse):
            return "the family is not the built-in rows of a sparse A"
        if A.layout.longest < _FAR_LONGER * A.layout.width:
            return "no row is far longer than the others"
        return "the sampler looks at x" if method.sampler.is_adaptive else None

    def steps(self, stepper: Stepper, iterate: Iterate, plans: Plan, count: Count) -> Iterate:
        A = self.system.A
        assert isinstance(A, Sparse)
        width = A.layout.width
        short = A.replace(layout=A.layout.replace(longest=width))
        on_short_rows = stepper._replace(system=dataclasses.replace(self.system, A=short))

        def branch(stepper: Stepper) -> Callable[[Iterate, Plan], Iterate]:
            # Without a checkpoint, each branch would fill in zeros for all that the other stores.
            steps = partial(Planned.steps, self, stepper, count=count)
            return jax.checkpoint(steps, prevent_cse=False, policy=OF_A_CHUNK)

        is_long = largest(plans.selected.rows.length) > width
        return lax.cond(is_long, branch(stepper), branch(on_short_rows), iterate, plans)
