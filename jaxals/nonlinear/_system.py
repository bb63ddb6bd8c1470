"""What the nonlinear systems have in common."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxals._tools import checks, draws
from jaxals._tools.pytree import Tree, static
from jaxals.sketches._no_matrix import NoMatrix, WithoutMatrix
from jaxals.sketches._small_problem import Problem


class Nonlinear(WithoutMatrix):
    """A system whose sketches have a `size`, and are linearised at each step."""

    size: int = static()

    def _shaped(self, m: int, n: int, dtype: DTypeLike, most: int, what: str) -> dict[str, Tree]:
        """The fields for m equations in n unknowns, where `size` may be up to `most`."""
        size = checks.at_most("size", self.size, most, what)
        return {"A": NoMatrix((m, n), jnp.dtype(dtype)), "b": jnp.zeros(0, dtype), "size": size}


class Tangent(NamedTuple):
    """p equations, linearised at x.

    Attributes:
        picked: What `select` returned.
        x: The point.
        r: Their values there.
        J: Their p x n Jacobian.
        fault: 0, or NaN if those are not finite. The rule for zero rows would hide that.
    """

    picked: Tree
    x: jax.Array
    r: jax.Array
    J: jax.Array
    fault: jax.Array


def fault_of(*arrays: jax.Array) -> jax.Array:
    """0 if the arrays are finite, and otherwise NaN."""
    total = sum(array.sum() for array in arrays)
    return jnp.where(jnp.isfinite(total), jnp.zeros_like(total), jnp.nan)


class Picking(Nonlinear):
    """A system whose sketches pick one equation, or a fresh random set of `size`."""

    @property
    def p(self) -> int:
        return self.size

    @property
    def q(self) -> int | None:
        return self.A.shape[0] if self.size == 1 else None

    def draw(self, key: jax.Array) -> jax.Array:
        return draws.subset(draws.words_of(key), self.size, self.A.shape[0])

    @abc.abstractmethod
    def linearised_sketch(self, sketch: Tree, x: jax.Array) -> Tangent:
        """The picked equations, linearised at x."""

    def residual(self, sketch: Tangent, x: jax.Array) -> jax.Array:
        return sketch.r if x is sketch.x else sketch.r + sketch.J @ (x - sketch.x)

    def sketched_loss(self, problem: Problem, r: jax.Array, z: jax.Array | None) -> jax.Array:
        loss = super().sketched_loss(problem, r, z)
        if self.q is None:
            return loss
        # A greedy rule must pick an equation that is not finite, or the run would never report it.
        most = float(jnp.finfo(loss.dtype).max) / (2 * self.q)
        return jnp.where(jnp.isfinite(problem.M) & (loss < most), loss, most)
