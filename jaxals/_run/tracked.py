"""Every sketch's residual, kept up to date from a table, for the rules that look at all q.

The kept residuals only choose the sketch; the step computes its own. They are found afresh for
each chunk, so that rounding does not build up in them.

Its condition is that the family is linear, that x moves only along the sketch, and that the table
fits the sampler's budget and pays for itself.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.in_place import at
from jaxals._backend.meshes import varying
from jaxals._run.loop import Chunk
from jaxals._run.planned import Planned, first_step, scan_steps
from jaxals._tools.loops import Count
from jaxals.methods._kept import paired
from jaxals.methods._method import Method
from jaxals.methods._state import Clock, Iterate, State
from jaxals.methods._step import Plan, Stepper
from jaxals.sketches import System


class Tracked(Planned):
    """One run under such a rule.

    Attributes:
        table: The change of all residuals for a unit multiplier of each sketch: (q, p, q, p).
    """

    name: ClassVar[str] = "tracked"

    table: jax.Array

    @classmethod
    def why_not(cls, method: Method, system: System) -> str | None:
        budget = method.sampler.table_budget(system)
        if not (budget and method.sampler.is_adaptive):
            return "the sampler does not look at all q sketches, or has no memory for a table"
        if system.q is None or not system.is_linear:
            return "the family is not finite and linear"
        if (size := (system.q * system.p) ** 2 * system.b.dtype.itemsize) > budget:
            return f"its table would take {size:,} bytes, and the sampler allows {budget:,}"
        stepper, iterate, plan = first_step(method, system)
        return "x moves off the sketch too" if stepper.step(iterate, plan)[2] is None else None

    @classmethod
    def fewest_steps(cls, system: System) -> int:
        # The table costs qp products with A, at several times their usual speed if A is dense.
        size = (system.q or 0) * system.p
        return size if system.A.sparse else size // 8

    @classmethod
    def of(cls, method: Method, system: System) -> Planned:
        return cls(method, system, _table(lax.stop_gradient(system)))

    def planned(self, state: State, chunk: Chunk) -> tuple[Iterate, Clock, Plan]:
        iterate, times, plans = super().planned(state, chunk)
        system, x = lax.stop_gradient((self.system, paired(self.system, iterate)))
        return iterate._replace(residuals=system.all_residuals(x)), times, plans

    def steps(self, stepper: Stepper, iterate: Iterate, plans: Plan, count: Count) -> Iterate:
        def step(iterate: Iterate, plan: Plan) -> tuple[Iterate, None]:
            after, sketch, u = stepper.step(iterate, plan)
            assert u is not None and iterate.residuals is not None
            u, effects = lax.stop_gradient(u), at(self.table, sketch.index)
            change = u[0] * effects[0] if self.system.p == 1 else jnp.tensordot(u, effects, 1)
            return after._replace(residuals=iterate.residuals + change), None

        return scan_steps(step, iterate, plans, count)[0]


@jax.jit
def _table(system: System) -> jax.Array:
    x = jnp.zeros(system.A.shape[1], system.b.dtype)
    origin = varying((x, jnp.zeros_like(system.b)) if system.keeps_vector else x, system)

    def effect(index: jax.Array, u: jax.Array) -> jax.Array:
        change = system.move(system.select(index), origin, u)
        return jax.jvp(system.all_residuals, (origin,), (change,))[1]

    units = jnp.eye(system.p, dtype=x.dtype)
    batch = max(1, min(256, 2**22 // system.A.stored.size) if system.A.sparse else 256) // system.p
    return lax.map(
        lambda index: jax.vmap(effect, (None, 0))(index, units),
        jnp.arange(system.q, dtype=jnp.int32),
        batch_size=max(1, batch),
    )
