"""Matrices that the families of sketches use without their ever being stored."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.batching import with_vmap
from jaxals._backend.callback import call_on_host
from jaxals._backend.in_place import clipped
from jaxals._matrices import functions
from jaxals._matrices.base import Matrix
from jaxals._matrices.dense import Dense, added, product
from jaxals._matrices.functions import LinearFunction, RowFunction
from jaxals._tools.arithmetic import squared
from jaxals._tools.pytree import static

_PROBES = 8


class Unstored(Matrix):
    """The base of `Generated` and `Applied`. `take` computes the rows, as an array."""

    size: tuple[int, int] = static()
    kind: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def stored(self) -> jax.Array:
        return jnp.zeros(0, self.kind)

    @abc.abstractmethod
    def read(self, indices: jax.Array) -> jax.Array: ...

    def take(self, indices: jax.Array) -> jax.Array:
        return self.read(indices)

    def dot(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        return product(rows, x)

    def add(self, rows: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return added(rows, x, u)

    def gram(self, rows: jax.Array) -> jax.Array:
        return rows @ rows.conj().T

    def entries(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        return rows[:, columns]

    def clip(self, rows: Any, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return clipped(x, lower, upper)

    def squared_row_norms(self) -> jax.Array:
        return self._of_rows(lambda R, _: squared(R).sum(axis=1))

    def diagonal(self) -> jax.Array:
        return self._of_rows(lambda R, rows: R[jnp.arange(len(R)), rows])

    def to_dense(self) -> jax.Array:
        return self._of_rows(lambda R, _: R)

    def to_host(self) -> Any:
        return np.asarray(self.to_dense())

    def adjoint(self) -> Matrix:
        times, back = (jax.tree_util.Partial(f, self) for f in (_adjoint_times, _times))
        return Applied(self.size[::-1], self.kind, times, back)

    def scaled_columns(self, factors: jax.Array) -> Matrix:
        return Generated(self.size, self.kind, jax.tree_util.Partial(_scaled_row, self, factors))

    def stacked_on(self, root: jax.Array) -> Matrix:
        return Dense(self.to_dense()).stacked_on(root)

    def _of_rows(self, function: Callable[..., jax.Array]) -> jax.Array:
        """function(R, rows) for each band R of rows and its row numbers, end to end."""
        return functions.map_over_bands(
            lambda rows: function(self.read(rows), rows), self.size[0], self.band_height
        )


def _scaled_row(A: Matrix, factors: jax.Array, i: jax.Array) -> jax.Array:
    return A.read(i[None])[0] * factors


def _times(A: Matrix, x: jax.Array) -> jax.Array:
    return A @ x


def _adjoint_times(A: Matrix, y: jax.Array) -> jax.Array:
    return A.adjoint_times(y)


class Generated(Unstored):
    """A matrix given by a function from one row number to that row."""

    row: Callable[[jax.Array], jax.Array]

    def read(self, indices: jax.Array) -> jax.Array:
        return jax.vmap(self.row)(indices.astype(int)).astype(self.kind)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self._of_rows(lambda R, _: R @ x)

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        shape = (self.size[1], *y.shape[1:])
        return self.sum_over_bands(lambda R, rows: R.conj().T @ y[rows], shape, self.band_height)


class Applied(Unstored):
    """A matrix given by its products with a vector. Reading a row costs a product with A'."""

    by_products: ClassVar[bool] = True
    times: Callable[[jax.Array], jax.Array]
    back: Callable[[jax.Array], jax.Array]

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return _by_columns(self.times, jnp.asarray(x, self.kind))

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return _by_columns(self.back, jnp.asarray(y, self.kind))

    def read(self, indices: jax.Array) -> jax.Array:
        return jax.vmap(self.back)(jax.nn.one_hot(indices, self.size[0], dtype=self.kind)).conj()

    @property
    def band_height(self) -> int:
        return max(1, super().band_height * self.size[1] // max(self.size))

    def rough_squared_row_norms(self) -> jax.Array:
        probes = np.random.default_rng(0).standard_normal((self.size[1], _PROBES))
        return squared(self @ jnp.asarray(probes, self.kind)).mean(axis=1)


def _by_columns(times: Callable[[jax.Array], jax.Array], V: jax.Array) -> jax.Array:
    return times(V) if V.ndim == 1 else jax.vmap(times, 1, 1)(V)


def is_unstored(A: Any) -> bool:
    """Tells whether A is a row function, an operator, or what `unstored` makes of one."""
    return functions.is_function(A) or isinstance(A, Unstored)


def unstored(A: Any, m: int, common: Callable[[Any], np.dtype]) -> Unstored:
    """Checks a row function or an operator. `common` takes the type of A to that of the system."""
    if isinstance(A, Unstored):
        if common(A.kind) != A.kind:
            raise TypeError(f"b does not fit an A of {A.kind}; build the system anew")
        return A
    found, dtype = functions.classified(A, m, common)
    if isinstance(found, LinearFunction):
        bound = functions.checked(found, dtype)
        times, back = (jax.tree_util.Partial(f, bound) for f in (_one_product, _one_adjoint))
        return Applied(found.shape, dtype, times, back)
    if not isinstance(found, RowFunction):
        functions.check_adjoint(host := found)
        times = _on_host(lambda X: host.times(X.T).T, host.shape[0], dtype)
        back = _on_host(lambda Y: host.adjoint_times(Y.T).T, host.shape[1], dtype)
        return Applied(host.shape, dtype, times, back)
    rows = found
    if not rows.traceable:
        return Generated(rows.shape, dtype, _on_host(A, rows.shape[1], dtype))
    if not jax.tree_util.all_leaves([A]):
        return Generated(rows.shape, dtype, jax.tree_util.Partial(_one_row, A))
    # A new function, or JAX would reuse a trace made before this one's variables changed.
    row, values = jax.closure_convert(lambda i: _one_row(A, i), jnp.zeros((), int))
    return Generated(rows.shape, dtype, jax.tree_util.Partial(lambda v, i: row(i, *v), values))


def _one_row(function: Callable[[jax.Array], jax.Array], i: jax.Array) -> jax.Array:
    return jnp.asarray(function(i[None]))[0]


def _one_product(A: LinearFunction, x: jax.Array) -> jax.Array:
    return (A @ x[:, None])[:, 0]


def _one_adjoint(A: LinearFunction, y: jax.Array) -> jax.Array:
    return A.adjoint_times(y[:, None])[:, 0]


def _on_host(function: Callable[[np.ndarray], Any], length: int, dtype: np.dtype) -> Any:
    """A NumPy function of a batch as a JAX function of one item. A whole `vmap` is one call."""

    def called(items: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct((len(items), length), dtype)
        return call_on_host(lambda items: np.asarray(function(np.array(items))), result, items)

    def flattened(size: int, _: Any, items: jax.Array) -> jax.Array:
        return of_batch(items.reshape(-1, *items.shape[2:])).reshape(size, -1, length)

    of_batch = with_vmap(called, flattened)
    return jax.tree_util.Partial(lambda item: of_batch(item[None])[0])
