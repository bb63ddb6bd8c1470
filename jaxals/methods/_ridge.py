"""The ridge form: a multiplier for each sketch, in place of the z that ALS shares."""

from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp

from jaxals._backend.in_place import add_at, at
from jaxals._tools.pytree import Number
from jaxals.methods._choices import Choices
from jaxals.methods._factory import Options, from_update
from jaxals.methods._method import Method
from jaxals.methods._rho import Penalty
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update, named
from jaxals.sampling import Sampler
from jaxals.sketches import System
from jaxals.sketches._system import check_finite_family


@named
class Ridge(Update):
    """u = (dG + M)^-1 (r - dG y_i), y_i += u and x+ = x - B^-1 A'S u."""

    without: ClassVar = ("z", "momentum", "bounds")  # x must stay x0 - sum B^-1 A'S_i y_i
    regularises: ClassVar[bool] = True
    outside_theory: ClassVar = "is ridge, which has a multiplier for each sketch and another x*"

    def check(self, method: Choices, system: System) -> None:
        check_finite_family(system, "ridge")

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        return {"multipliers": jnp.zeros((system.q, system.p), x.dtype)}

    def step(self, sketch: Sketch, state: State) -> State:
        Y = state.memory["multipliers"]
        y, d = sketch.entry(Y), sketch.d.astype(Y.dtype)
        u = sketch.solve(sketch.residual(state.x) - d * sketch.apply_G(y), least=-y)
        change = jnp.asarray(sketch.relaxation, y.dtype) * u
        memory = {"multipliers": add_at(Y, sketch.index[None], change[None])}
        return state.replace(x=sketch.move(state.x, u), z=jnp.zeros_like(u), memory=memory)

    def loss(self, sketch: Sketch, state: State, r: jax.Array) -> jax.Array:
        y = at(state.memory["multipliers"], sketch.index)
        return sketch.loss(r - sketch.d.astype(y.dtype) * sketch.apply_G(y), least=-y)


def ridge(
    rho: Penalty = 1.0, c: Number = 1.0, sampler: Sampler | None = None, **options: Unpack[Options]
) -> Method:
    """The augmented form with a multiplier y_i for each sketch, in place of ALS's shared z.

        u = (G/rho + M)^-1 (r - G y_i / rho),    y_i += u,    x -= B^-1 A'S u

    On rows or row blocks it tends to argmin |x - x0|^2 + rho |Ax - b|^2, also when Ax = b has no
    solution. On single rows it is the regularised Kaczmarz method of Ivanov and Zhdanov (2013).
    The arguments are those of `methods.from_update`, without momentum and bounds.
    """
    return from_update(Ridge(), rho, c, sampler, **options)
