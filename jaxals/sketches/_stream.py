"""Kaczmarz on fresh equations at each step."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._matrices.base import added, product
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, as_pytree, static
from jaxals.sketches._no_matrix import NoMatrix, WithoutMatrix
from jaxals.sketches._system import System

Equations = tuple[jax.Array, jax.Array]  # rows R, and their targets t


class Stream(WithoutMatrix):
    """r = Rx - t, M = RR' and x moves along R'. The index of a step is (R, t)."""

    source: Callable[[jax.Array], Equations]
    n: int = static()

    q = None
    is_linear: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        n, source = checks.integer("n", self.n), as_pytree(self.source)
        drawn = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, source(jax.random.key(0))))
        shapes = jax.tree.map(lambda a: a.shape, drawn)
        pair = isinstance(drawn, tuple | list) and len(jax.tree.leaves(drawn)) == len(drawn) == 2
        p = drawn[1].size if pair else 0
        if not p or tuple(shapes) != ((p, n), (p,)):
            raise ValueError(
                f"draw must return rows of shape (p, {n}) and their targets of shape (p,), got "
                f"{shapes}"
            )
        dtype = _matrices.common_dtype(
            rows=jnp.zeros(0, drawn[0].dtype), targets=jnp.zeros(0, drawn[1].dtype)
        )
        return {"A": NoMatrix((p, n), dtype), "b": jnp.zeros(0, dtype), "source": source, "n": n}

    @property
    def p(self) -> int:
        return self.A.shape[0]

    def draw(self, key: jax.Array) -> Equations:
        R, t = self.source(key)
        return jnp.asarray(R, self.b.dtype), jnp.asarray(t, self.b.dtype)

    def residual(self, sketch: Equations, x: jax.Array) -> jax.Array:
        return product(sketch[0], x) - sketch[1]

    def gram(self, sketch: Equations) -> jax.Array:
        return sketch[0] @ sketch[0].conj().T

    def move(self, sketch: Equations, x: jax.Array, u: jax.Array) -> jax.Array:
        return added(sketch[0], x, -u)


@entry
def stream(draw: Callable[[jax.Array], Equations], n: int) -> System:
    """Kaczmarz on equations that are drawn afresh at each step: B = I, G = I.

    There is no A or b, so `metrics.residual` and `theory` refuse it; record `metrics.error`. A step
    costs p^2 n + p^3, and counts as one pass.

    Args:
        draw: A JAX function from a key to rows of shape (p, n), and their targets of shape (p,).
        n: The length of x.
    """
    if not callable(draw):
        raise TypeError(f"draw must be a function of a key, got {type(draw).__name__}")
    return Stream(draw, n).completed()
