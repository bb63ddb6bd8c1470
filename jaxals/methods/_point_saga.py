"""Point-SAGA (Defazio, 2016), with the paper's PS step as its proximal map."""

import math
from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp

from jaxals._backend.in_place import add_at, at
from jaxals._backend.tracing import is_traced
from jaxals._tools.pytree import Number, PyTree, Work
from jaxals.methods._choices import Choices
from jaxals.methods._factory import Options, from_update
from jaxals.methods._method import Method
from jaxals.methods._rho import Penalty
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler
from jaxals.sketches import System
from jaxals.sketches._system import check_finite_family, tables_of


class PointSaga(Update):
    """y holds a multiplier for each sketch, and g is the mean of B^-1 A'S_i y_i."""

    without: ClassVar = ("z", "momentum", "bounds")
    solves_least_squares: ClassVar[bool] = True

    def check(self, method: Choices, system: System) -> None:
        check_finite_family(system, "point_saga")
        if not method.sampler.is_unbiased:
            raise ValueError(
                f"point_saga can diverge under the sampler {type(method.sampler).__name__}; use "
                "uniform, shuffled, squared_norm, convenient or weighted"
            )
        if not (callable(method.rho) or is_traced(method.rho)) and method.rho == math.inf:
            raise ValueError("point_saga steps along rho g, so rho must be finite")

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        return {"multipliers": jnp.zeros((system.q, system.p), x.dtype), "drift": jnp.zeros_like(x)}

    def step_cost(self, system: System) -> Work:
        return 0, 2 * system.residual_cost()[1]  # a second vector is read and moved

    def step(self, sketch: Sketch, state: State) -> State:
        Y, g = state.memory["multipliers"], state.memory["drift"]
        v = state.x - g / sketch.d.astype(Y.dtype)
        # A sketch that is drawn more often takes a shorter step.
        sketch = sketch.with_d(sketch.frequency * sketch.d)
        y, d = sketch.entry(Y), sketch.d.astype(Y.dtype)
        u = sketch.solve(sketch.residual(v) - sketch.apply_G(y), least=-y / d)
        change = jnp.asarray(sketch.relaxation, y.dtype) * d * u
        memory = {
            "multipliers": add_at(Y, sketch.index[None], change[None]),
            "drift": sketch.move(g, -d / len(Y) * u),
        }
        return state.replace(x=sketch.move(v, u), memory=memory)


class Growing(PyTree):
    """rho_k M = start max(1, k / (passes q)). M is the mean diagonal entry of all G^-1 M_i.

    A sketch that is seldom drawn takes a long step when it is, and so settles slowly. Under an
    uneven sampler M is therefore raised to the largest min(M_i, M) / (q p_i)^2, with p_i the chance
    of sketch i. q p_i counts as at least 0.01, so that one rare row cannot slow all the others.
    """

    start: Number = 1.0
    passes: Number = 15.0

    needs_context: ClassVar[bool] = True

    def __call__(self, count: jax.Array, system: System, sampler: Sampler) -> jax.Array:
        tables, q = tables_of(system), system.q or 1
        mean = jnp.where(tables.total > 0, tables.total, 1) / q

        def need(index: jax.Array) -> jax.Array:
            frequency = sampler.frequency(system, 0 * mean, index)
            return jnp.minimum(at(tables.sizes, index), mean) / jnp.maximum(frequency, 0.01) ** 2

        # An even sampler returns the Python number 1.0, and is spared a pass over all q.
        if not isinstance(sampler.frequency(system, mean, jnp.int32(0)), float):
            mean = jnp.maximum(mean, jax.vmap(need)(jnp.arange(q, dtype=jnp.int32)).max())
        start, passes, k = (jnp.asarray(a, mean.dtype) for a in (self.start, self.passes, count))
        return start * jnp.maximum(1, k / (passes * q)) * system.p / mean


def point_saga(
    rho: Penalty | None = None,
    c: Number = 1.0,
    sampler: Sampler | None = None,
    **options: Unpack[Options],
) -> Method:
    """Defazio's Point-SAGA (NeurIPS 2016): PS with a multiplier y_i for each sketch.

        v = x - g/d,    u = (dG + M)^-1 (S_i'(Av - b) - G y_i),    x+ = v - B^-1 A'S_i u,
        y_i += d u,     g += (d/q) B^-1 A'S_i u

    It tends to the minimiser of sum_i |S_i'(Ax - b)|^2 in G^-1, also when Ax = b has no solution.
    On ill-conditioned systems it takes far fewer steps than SP, and on easy ones a few times more.
    The family must be finite. If sketch i is drawn with probability p_i, the d in u, y_i and g is
    multiplied by q p_i.

    Args:
        rho: None is the growing penalty rho_k M = max(1, k / (15 q)), with M the mean squared norm
            of a row, or the mean diagonal entry of G^-1 M_i. The best fixed value is near
            0.5 / (sigma sqrt(M)), with sigma the least nonzero singular value of A.
        c: As in `from_update`.
        sampler: A rule with independent draws, or `shuffled()`; others can diverge. On rows of
            unlike length, `uniform()` takes several times fewer steps than `squared_norm()`.
        **options: `relaxation` and `average`.
    """
    return from_update(PointSaga(), Growing() if rho is None else rho, c, sampler, **options)
