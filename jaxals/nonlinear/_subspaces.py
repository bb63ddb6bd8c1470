"""Randomized subspace Newton: B is the Hessian at x, and S picks coordinates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxals._backend.cholesky import inverse_cholesky
from jaxals._backend.in_place import add_at
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, static
from jaxals.nonlinear._function import Function, traced
from jaxals.nonlinear._line_search import safe_fraction
from jaxals.nonlinear._system import Picking, Tangent, fault_of
from jaxals.sketches import System


class Subspaces(Picking):
    """With g the gradient and H the Hessian, r = g_C, M = H_CC and only x_C moves."""

    objective: Function
    n: int = static()
    safeguard: bool = static()
    dtype: jnp.dtype = static()

    def derived_fields(self) -> dict[str, Tree]:
        n, dtype = checks.integer("n", self.n), jax.dtypes.canonicalize_dtype(self.dtype)
        if dtype not in (jnp.float32, jnp.float64):
            raise TypeError(f"dtype must be float32 or float64, got {dtype}")
        objective = traced("objective", self.objective, jax.ShapeDtypeStruct((n,), dtype))
        shaped = self._shaped(n, n, dtype, n, "the number of unknowns")
        return shaped | {"objective": objective, "n": n, "dtype": dtype}

    def select(self, index: jax.Array) -> jax.Array:
        return index.reshape(self.p)

    def linearised_sketch(self, sketch: jax.Array, x: jax.Array) -> Tangent:
        g, times_H = jax.linearize(self.unsketched_residual, x)
        J = jax.vmap(times_H)(jax.nn.one_hot(sketch, self.n, dtype=x.dtype))
        return Tangent(sketch, x, g[sketch], J, fault_of(g[sketch], J[:, sketch]))

    def gram(self, sketch: Tangent) -> jax.Array:
        M = sketch.J[:, sketch.picked]
        M = (M + M.T) / 2
        return M + jnp.diag(_damping(*lax.stop_gradient((M, sketch.r, sketch.x)))) + sketch.fault

    def move(self, sketch: Tangent, x: jax.Array, u: jax.Array) -> jax.Array:
        return add_at(x, sketch.picked, sketch.fault - u)

    def unsketched_residual(self, x: jax.Array) -> jax.Array:
        return self.objective.with_gradient(x)[1]

    @property
    def shortens_steps(self) -> bool:
        return self.safeguard

    def safe_step_fraction(self, x: jax.Array, after: jax.Array) -> jax.Array:
        return safe_fraction(*lax.stop_gradient((self.objective, x, after - x)))


def _damping(M: jax.Array, r: jax.Array, x: jax.Array) -> jax.Array:
    """What to add to the diagonal of M where f slopes but does not curve, as a Huber loss can.

    A pseudo-inverse would take no step that way. With this, the step is about as long as x.
    """
    eps, diagonal = float(jnp.finfo(M.dtype).eps), jnp.diagonal(M)
    shift = jnp.abs(r).max() / (1 + jnp.abs(x).max())
    idle = ((diagonal == 0) & (r == 0)).astype(M.dtype)
    pivots = jnp.diagonal(inverse_cholesky(M + jnp.diag(idle))) ** -2
    curved = (pivots > eps**0.75 * diagonal).all() & (pivots > eps * shift).all()
    # Near the minimum the slope along a flat direction is rounding, and must not be followed.
    needed = ~curved & (shift > eps**0.5 * diagonal.max())
    return jnp.where(needed, shift, 0) - 2 * jnp.minimum(diagonal, 0)


@entry
def subspaces(
    objective: Callable[[jax.Array], ArrayLike],
    n: int,
    size: int,
    *,
    safeguard: bool = True,
    dtype: DTypeLike | None = None,
) -> System:
    """The minimum of a smooth convex function, by Newton steps on random sets C of coordinates.

        u = (dI + H_CC)^-1 (g_C + dz),    x_C -= u,    g and H the gradient and the Hessian at x

    Under SP that is the randomized subspace Newton method of Gower, Kovalev, Lieder and Richtarik
    (2019). A step costs `size` Hessian-vector products, and never forms H. `metrics.residual` is
    |g|, and `metrics.error` is Euclidean.

    Args:
        objective: A function in JAX that returns one real number. Derivatives reach what it closes
            over.
        n: The length of x.
        size: The coordinates in a step. 1 is a finite family.
        safeguard: Whether to halve each step, and z with it, until the objective falls. A quadratic
            is a linear system and keeps the steps of `sketches.coordinate_subsets`, under which ALS
            lowers f + |z|^2 / (2 rho) and not always f.
        dtype: The precision of x. None is JAX's own.
    """
    precision = jnp.dtype(float if dtype is None else dtype)
    return Subspaces(size, objective, n, bool(safeguard), precision).completed()  # type: ignore[arg-type]
