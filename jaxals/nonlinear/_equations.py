"""Sketched Newton-Raphson and convex feasibility: B = I, and S picks equations."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxals import _matrices
from jaxals._backend.in_place import at
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.arithmetic import squared
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Number, Tree, static
from jaxals.nonlinear import _tall
from jaxals.nonlinear._function import Function, traced
from jaxals.nonlinear._system import Picking, Tangent, fault_of
from jaxals.sketches import System
from jaxals.sketches._uneven_columns import warn_of_uneven_columns

Equation = Callable[[jax.Array, Tree], ArrayLike]


class Equations(Picking):
    """r = F_C(x), M = JJ' and x moves along J', with J the Jacobian of the equations in C."""

    f: Function
    data: Tree
    n: int = static()

    def derived_fields(self) -> dict[str, Tree]:
        n, (data, m, dtype) = checks.integer("n", self.n), _checked(self.data)
        datum = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), data)
        f = traced("f", self.f, jax.ShapeDtypeStruct((n,), dtype), datum)
        shaped = self._shaped(m, n, dtype, m, "the number of equations")
        return shaped | {"f": f, "data": data, "n": n}

    def check_start(self, x0: jax.Array) -> None:
        if self.p > 1 and not self._is_fit and not is_traced((self, x0)):
            J = _matrices.Dense(_some_gradients(self, x0))
            warn_of_uneven_columns(J, self.p, "the Jacobian at x0")

    def select(self, index: jax.Array) -> Tree:
        return at(self.data, index) if self.p == 1 else jax.tree.map(lambda a: a[index], self.data)

    def linearised_sketch(self, sketch: Tree, x: jax.Array) -> Tangent:
        def linearised(datum: Tree) -> tuple[jax.Array, jax.Array]:
            value, gradient = self.f.with_gradient(x, datum)
            # A satisfied equation needs no gradient, and may have none, like a norm at zero.
            holds = value <= 0 if self.one_sided else value == 0
            return value, jnp.where(holds & ~jnp.isfinite(gradient), 0, gradient)

        if self.p == 1:
            r, J = (part[None] for part in linearised(sketch))
        else:
            r, J = jax.vmap(linearised)(sketch)
        return Tangent(sketch, x, r, J, fault_of(r, squared(J)))

    def gram(self, sketch: Tangent) -> jax.Array:
        J = sketch.J
        return (J @ J.T if self.p > 1 else squared(J).sum().reshape(1, 1)) + sketch.fault

    def move(self, sketch: Tangent, x: jax.Array, u: jax.Array) -> jax.Array:
        u = u + sketch.fault
        return x - (u @ sketch.J if self.p > 1 else u[0] * sketch.J[0])

    def unsketched_residual(self, x: jax.Array) -> jax.Array:
        return jax.vmap(self.f, (None, 0))(x, self.data)

    @property
    def _is_fit(self) -> bool:
        """Whether a block is a least-squares fit. J then stands for M in the small problem."""
        return self.p > self.n

    def stored_gram(self, index: Tree, sketch: Tangent) -> jax.Array:
        return sketch.J if self._is_fit else self.gram(sketch)

    def small_problem(self, gram: Tree, d: jax.Array) -> Tree:
        return _tall.problem(gram, d) if self._is_fit else super().small_problem(gram, d)

    def _solve_flops(self, gram: Number) -> Number:
        return 6 * self.p * self.n**2 if self._is_fit else super()._solve_flops(gram)


class ConvexInequalities(Equations):
    """Equations that ask only for f <= 0."""

    one_sided: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        if self.size != 1:
            raise ValueError(f"size must be 1 for inequalities, got {self.size}")
        return super().derived_fields()


@jax.jit
def _some_gradients(system: Equations, x: jax.Array) -> jax.Array:
    data = jax.tree.map(lambda a: a[:: 1 + len(a) // (4 * system.p)], system.data)
    return jnp.nan_to_num(system.linearised_sketch(data, x).J, posinf=0, neginf=0)


def _checked(data: Tree) -> tuple[Tree, int, np.dtype]:
    """The data as finite JAX arrays, their common length, and the type of x."""
    paths, tree = jax.tree.flatten_with_path(data)
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in paths}
    arrays = {name: checks.numbers(name, leaf) for name, leaf in named.items()}
    lengths = {array.shape[0] if array.ndim else 0 for array in arrays.values()}
    if len(lengths) != 1 or 0 in lengths:
        found = ", ".join(f"{name} has shape {a.shape}" for name, a in list(arrays.items())[:8])
        raise ValueError(
            "data must be arrays that share a first axis, with one entry for each equation, but "
            f"{found or 'it holds no array'}; let f close over what all equations share"
        )
    m, dtype = lengths.pop(), np.finfo(_matrices.common_dtype(**arrays)).dtype
    # A tuple of a few arrays is the usual way to give each datum several parts.
    if isinstance(data, list | tuple) and len(data) > max(m, 0 if isinstance(data, list) else 8):
        checks.warn(
            f"data is a {type(data).__name__} of {len(data)} items of length {m}, which is read as "
            f"{m} equations. If each item is one equation's datum, pass np.array(data); otherwise "
            "pass a dict"
        )
    for name, array in arrays.items():
        if _wraps_round(array):
            checks.warn(
                f"{name} is {array.dtype}, in which -t and t * t wrap round; unless f is written "
                "for that, convert it to int or float"
            )
    canonical = jax.dtypes.canonicalize_dtype
    leaves = [checks.cast(name, array, canonical(array.dtype)) for name, array in arrays.items()]
    return jax.tree.unflatten(tree, leaves), m, dtype


def _wraps_round(array: jax.Array | np.ndarray) -> bool:
    kind = array.dtype
    raw_keys = kind == np.uint32 and array.shape[1:] == (2,)
    return (kind.kind == "u" and not raw_keys) or (kind.kind == "i" and kind.itemsize < 4)


@entry
def equations(f: Equation, data: Tree, n: int, size: int = 1) -> System:
    """The equations f(x, datum) = 0, one for each datum. A step linearises `size` of them at x:

        x+ = argmin |x - x_k|^2 + 2 z'l(x) + rho |l(x)|^2,    l(x) = F_C(x_k) + J (x - x_k)

    Under SP that is the sketched Newton-Raphson method of Yuan, Lazaric and Gower (2022), and for
    one equation nonlinear Kaczmarz. Under PS it is a Levenberg-Marquardt step with damping 1/rho.
    It costs `size` gradients of f and one factorisation, whatever the number of equations.

    Args:
        f: A function in JAX that returns one real number. Derivatives reach what it closes over.
        data: An array, or a pytree of arrays, with a datum at each place of the first axis. x has
            their precision.
        n: The length of x.
        size: 1 is a finite family, for any sampler that needs no row norms. A larger size draws a
            fresh random set at each step.
    """
    return Equations(size, f, data, n).completed()  # type: ignore[arg-type]


@entry
def inequalities(f: Equation, data: Tree, n: int) -> System:
    """Convex feasibility: f(x, datum) <= 0 for each datum, with f convex in x.

        u = max(0, (f + dz) / (d + |g|^2)),    x+ = x - u g,    g the gradient of f at x

    Under SP that is the subgradient projection of Polyak (2001). A step costs one gradient. The
    arguments are those of `equations`.
    """
    return ConvexInequalities(1, f, data, n).completed()  # type: ignore[arg-type]
