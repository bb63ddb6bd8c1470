"""Operators whose rows are fetched or computed only when a step needs them."""

import itertools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._matrices.base import Operator
from jaxals._matrices.host import Host
from jaxals._matrices.views import Adjoint
from jaxals._tools.pytree import static

_HOSTS: weakref.WeakValueDictionary[int, Host] = weakref.WeakValueDictionary()
_TICKETS = itertools.count()


class Unstored(Operator):
    """`scale` times a matrix that JAX does not hold."""

    scale: jax.Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.scale.dtype

    def adjoint(self) -> Operator:
        return Adjoint(self)

    def take(self, indices: jax.Array) -> jax.Array:
        return indices

    def gram(self, rows: jax.Array) -> jax.Array:
        R = self.read(rows)
        return R @ R.conj().T


class Streamed(Unstored):
    """A `Host` matrix, reached through callbacks.

    Compiled code finds it by a ticket, so another matrix of the same shape compiles nothing and
    JAX's caches keep none alive. Code that outlives the call, under `jit`, has it `pinned`.
    """

    ticket: jax.Array
    pinned: Host | None = static()

    @classmethod
    def of(cls, host: Host, *, pin: bool) -> "Streamed":
        """Wraps a host, which the caller must keep alive unless it is pinned."""
        _HOSTS[ticket := next(_TICKETS) % 2**31] = host
        scale, number = jax.device_put((np.ones((), host.dtype), np.int32(ticket)))
        return cls(scale, host.shape, number, host if pin else None)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self._product("times", self.shape[0], None, x)

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return self._product("adjoint_times", self.shape[1], None, y)

    def dot(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        return self._product("dot", len(rows), rows, x)

    def add(self, rows: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return x + self._product("combine", self.shape[1], rows, u)

    def entries(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        return self.scale * self._fetch("entries", (len(rows), len(columns)), rows, columns)

    def read(self, indices: jax.Array) -> jax.Array:
        return self.scale * self._fetch("rows", (len(indices), self.shape[1]), indices)

    def normal_matrix(self) -> jax.Array:
        return self._fetch("normal_matrix", (self.shape[1],) * 2, self.scale)

    def _fetch(self, name: str, shape: tuple[int, int], *arguments: jax.Array) -> jax.Array:
        pinned = self.pinned

        def call(ticket: Any, *arguments: Any) -> np.ndarray:
            with np.errstate(all="ignore"):
                return getattr(pinned or _HOSTS[int(ticket)], name)(*map(np.asarray, arguments))

        result = jax.ShapeDtypeStruct(shape, self.dtype)
        return jax.pure_callback(call, result, self.ticket, *arguments, vmap_method="sequential")

    def _product(
        self, name: str, length: int, indices: jax.Array | None, v: jax.Array
    ) -> jax.Array:
        """A product with a vector. Under `vmap`, vectors that share their rows share one read."""

        @jax.custom_batching.custom_vmap
        def product(A: Streamed, indices: Any, V: jax.Array) -> jax.Array:
            arguments = (V,) if indices is None else (indices, V)
            return A.scale * A._fetch(name, (len(V), length), *arguments)

        @product.def_vmap
        def batched(size: int, moving: Any, A: Streamed, indices: Any, V: jax.Array) -> Any:
            if not any(jax.tree.leaves(moving[:2])):
                return product(A, indices, V.reshape(-1, V.shape[-1])).reshape(
                    size, -1, length
                ), True

            def one(i: jax.Array) -> jax.Array:
                return product(
                    *jax.tree.map(lambda a, m: a[i] if m else a, [A, indices, V], moving)
                )

            return lax.map(one, jnp.arange(size)), True

        return product(self, indices, v[None])[0]


class Generated(Unstored):
    """A matrix given by a function, which JAX can trace, from row numbers to rows."""

    function: Any

    def read(self, indices: jax.Array) -> jax.Array:
        return self.scale * self.function(indices).astype(self.dtype)

    def dot(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        return self.read(rows) @ x

    def add(self, rows: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return x + u @ self.read(rows).conj()

    def entries(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        return self.read(rows)[:, columns]

    def __matmul__(self, x: jax.Array) -> jax.Array:
        band = jax.checkpoint(lambda rows: self.dot(rows, x))
        return lax.map(band, self._bands()[0]).ravel()[: self.shape[0]]

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return self._sum(lambda R, rows: y[rows] @ R.conj(), (self.shape[1],))

    def normal_matrix(self) -> jax.Array:
        return self._sum(lambda R, _: R.conj().T @ R, (self.shape[1],) * 2)

    def _bands(self) -> tuple[jax.Array, jax.Array]:
        """All row numbers in bands of one height, and which of them are not padding."""
        m, n = self.shape
        height = max(1, min(m, 2**20 // n))
        rows = jnp.arange(-(-m // height) * height, dtype=jnp.int32).reshape(-1, height)
        return jnp.minimum(rows, m - 1), rows < m

    def _sum(self, term: Any, shape: tuple[int, ...]) -> jax.Array:
        @jax.checkpoint
        def band(rows: jax.Array, real: jax.Array) -> jax.Array:
            return term(jnp.where(real[:, None], self.read(rows), 0), rows)

        zeros = jnp.zeros(shape, self.dtype)
        return lax.scan(lambda total, part: (total + band(*part), None), zeros, self._bands())[0]
