"""Sketched quasi-Newton updates of X, an estimate of the inverse of A.

With R = X A S - S, <U, V> = tr(U'AV) and |X|_B = |A^1/2 X A^1/2|_F, a step minimises

    |X - X_k|_B^2 + 2 <Z, R> + rho <R, R>    over symmetric X.

Its gradient vanishes at X = X_k - sym(U S') with U = Z + rho R. Putting that X into R gives

    (d + M) U = R_k + dZ,    M U = (U C + S U'AS) / 2,    C = S'AS,

which is the one update, with the n x size matrices R, Z and U as r, z and u.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals import _matrices
from jaxals._backend.batching import one_at_a_time
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, Work
from jaxals.nonlinear._system import Nonlinear
from jaxals.sketches import System


class Secant(NamedTuple):
    """S and AS."""

    S: jax.Array
    AS: jax.Array


class SecantProblem(NamedTuple):
    """The small problem, solved in the eigenvectors V of C."""

    A: _matrices.Matrix
    secant: Secant
    d: jax.Array
    C: jax.Array
    values: jax.Array
    V: jax.Array

    def reachable(self, r: jax.Array) -> jax.Array:
        """r: S has no zero column."""
        return r

    def multiplier(self, r: jax.Array, z: jax.Array | None, G: None) -> jax.Array:
        """U = (d + M)^+ (R + dZ)."""
        (S, AS), d = self.secant, self.d
        R = r.reshape(S.shape)
        # On the null space H is 1/d, which would blow up the rounding in R once d is this small.
        kept = d > float(jnp.finfo(d.dtype).eps) ** 0.5 * self.values[-1]
        outside = jnp.where(kept, 1 / jnp.where(kept, d, 1), 0) * R
        if z is not None:
            R, outside = R + d * z.reshape(S.shape), outside + z.reshape(S.shape)
        R = R - self._null(R)
        K = self._sylvester(d, AS.T @ R)  # this is S'AU, which is symmetric
        return (self._divided(R - S @ K / 2) + self._null(outside)).ravel()

    def loss(self, r: jax.Array, z: jax.Array | None, G: None) -> jax.Array:
        """f, with 2f = <R, HR> + d <Z, HMZ>."""

        def inner(u: jax.Array, v: jax.Array) -> jax.Array:
            return u @ (self.A @ v.reshape(self.secant.S.shape)).ravel()

        total = inner(r, self.multiplier(r, None, G))
        if z is not None:
            total += self.d * inner(z, z - self.multiplier(jnp.zeros_like(r), z, G))
        return total / 2

    def _null(self, U: jax.Array) -> jax.Array:
        """The part of U that does not move X: S times a skew matrix."""
        K = self.secant.AS.T @ U
        return self.secant.S @ self._sylvester(jnp.zeros_like(self.d), (K - K.T) / 2)

    # These two are differentiated through C, since eigenvectors have no derivative at a tie.

    def _sylvester(self, d: jax.Array, Q: jax.Array) -> jax.Array:
        """The K with dK + (CK + KC) / 2 = Q."""
        C, V = self.C, self.V
        scale = lax.stop_gradient(d) + (self.values[:, None] + self.values[None, :]) / 2
        return lax.custom_linear_solve(
            lambda K: d * K + (C @ K + K @ C) / 2,
            Q,
            lambda _, Q: V @ (V.T @ Q @ V / scale) @ V.T,
            symmetric=True,
        )

    def _divided(self, T: jax.Array) -> jax.Array:
        """T (d + C/2)^-1."""
        V, scale = self.V, lax.stop_gradient(self.d) + self.values[None, :] / 2
        return lax.custom_linear_solve(
            lambda U: self.d * U + U @ self.C / 2,
            T,
            lambda _, T: (T @ V / scale) @ V.T,
            symmetric=True,
        )


class Inverse(Nonlinear):
    """x holds the entries of X, and z those of Z."""

    matrix: _matrices.Matrix

    q = None

    def replace(self, **changes: Tree) -> Self:
        return super().replace(**{"matrix" if k == "A" else k: v for k, v in changes.items()})

    def derived_fields(self) -> dict[str, Tree]:
        dtype = _matrices.common_dtype(A=self.matrix)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"nonlinear.inverse needs a real A, got {dtype}")
        A = _matrices.as_matrix(self.matrix, dtype)
        _matrices.check_positive(A, "nonlinear.inverse")
        if not is_traced(diagonal := A.diagonal()):
            spread = float(np.max(diagonal)) / float(np.min(diagonal))
            if spread * np.finfo(dtype).eps > 1e-3:
                checks.warn(
                    f"the diagonal of A spans a factor of {spread:.0e}, so S'AS loses its small "
                    "entries to rounding; scale A to a unit diagonal, and scale X back"
                )
        n = A.shape[0]
        return self._shaped(n * n, n * n, dtype, n, "the order of A") | {"matrix": A}

    @property
    def p(self) -> int:
        return self.matrix.shape[0] * self.size

    def draw(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, (self.matrix.shape[0], self.size), self.b.dtype)

    def select(self, index: jax.Array) -> Secant:
        return Secant(index, self.matrix @ index)

    def residual(self, sketch: Secant, x: jax.Array) -> jax.Array:
        return (self._symmetric(x) @ sketch.AS - sketch.S).ravel()

    def gram(self, sketch: Secant) -> Tree:
        return sketch  # it stands for M, which has (n size)^2 entries

    def small_problem(self, gram: Tree, d: jax.Array) -> Tree:
        C = gram.S.T @ gram.AS
        C = (C + C.T) / 2
        values, V = one_at_a_time(lambda C: tuple(jnp.linalg.eigh(C)))(lax.stop_gradient(C))
        least = self.size * float(jnp.finfo(C.dtype).eps) * values[-1]
        # Rounding can take a small eigenvalue below zero; an A that is not definite gives NaN.
        values = jnp.where(values < -16 * least, jnp.nan, jnp.maximum(values, least))
        return SecantProblem(self.matrix, gram, d, C, values, V)

    def move(self, sketch: Secant, x: jax.Array, u: jax.Array) -> jax.Array:
        return self._symmetric(x - (u.reshape(sketch.S.shape) @ sketch.S.T).ravel()).ravel()

    def apply_B(self, v: jax.Array) -> jax.Array:
        return (self.matrix @ (self.matrix @ v.reshape(self.matrix.shape)).T).T.ravel()

    def apply_G(self, z: jax.Array) -> jax.Array:
        return (self.matrix @ z.reshape(-1, self.size)).ravel()

    def unsketched_residual(self, x: jax.Array) -> jax.Array:
        X = x.reshape(self.matrix.shape)
        return (self.matrix @ X - jnp.eye(len(X), dtype=X.dtype)).ravel()

    def residual_cost(self) -> Work:
        # Each product is one pass over A, and a pass counts all n^2 equations.
        n = self.matrix.shape[0]
        return self.size * n * n, 2 * self.p * (self.matrix.row_length + 2 * n)

    def step_cost(self) -> Work:
        rows, flops = self.residual_cost()
        return rows, flops + 2 * self.p * (self.matrix.shape[0] + 9 * self.size)

    def _symmetric(self, x: jax.Array) -> jax.Array:
        X = x.reshape(self.matrix.shape)
        return (X + X.T) / 2


@entry
def inverse(A: Tree, size: int) -> System:
    """The inverse X of a positive definite A, from the secant equations X A S = S.

        X+ = argmin |A^1/2 (X - X_k) A^1/2|_F^2 + 2 tr(Z'AR) + rho tr(R'AR),    R = X A S - S

    over symmetric X, and under ALS Z+ = Z + rho R+. Under SP that is the randomized block BFGS
    update of Gower and Richtarik (2017). X is symmetric after every step. SP and PS keep a positive
    definite X so. ALS need not, but `metrics.lyapunov` never rises under it.

    `state.x.reshape(n, n)` is X, so give x0 and x* flattened; `state.z.reshape(n, size)` is Z.
    `metrics.error` is |A^1/2 (X - X*) A^1/2|_F^2, and `metrics.residual` is |AX - I|_F.

    Args:
        A: A real n x n matrix, dense or sparse.
        size: The columns of each standard normal S. A step costs that many products with A, and
            n^2 `size` more. rho acts through rho S'AS, so scale it by 1/tr(A).
    """
    return Inverse(size, A).completed()
