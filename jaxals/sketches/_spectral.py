"""The two families that factor all of a positive definite A."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._tools.arithmetic import inner
from jaxals.sketches._system import System


class Spectral(System):
    """B = A and S = u_i, so r = xi_i u_i'x - u_i'b, M = xi_i and x moves along u_i."""

    values: jax.Array  # the eigenvalues xi_i, rising
    vectors: _matrices.Matrix  # the rows are the u_i'
    targets: jax.Array  # u_i'b

    @property
    def p(self) -> int:
        return 1

    @property
    def q(self) -> int:
        return self.A.shape[0]

    def select(self, index: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        return self.vectors.take(index[None]), self.values[index], self.targets[index]

    def residual(self, sketch: Any, x: jax.Array) -> jax.Array:
        vector, value, target = sketch
        return value * self.vectors.dot(vector, x) - target

    def gram(self, sketch: Any) -> jax.Array:
        return sketch[1].reshape(1, 1)

    def move(self, sketch: Any, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.vectors.add(sketch[0], x, -u)

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.A @ v

    def _residuals(self, x: jax.Array) -> jax.Array:
        return (self.values * (self.vectors @ x) - self.targets)[:, None]


class Refinement(System):
    """B = I, S = A^l and G = A^(2l+1), with z scaled by A^(l+1), which makes l drop out.

    In those terms the update is that of r = Ax - b, M = A and G = I, while z and the loss are
    measured through A^-1.
    """

    @property
    def p(self) -> int:
        return self.A.shape[0]

    @property
    def q(self) -> int:
        return 1

    def residual(self, sketch: Any, x: jax.Array) -> jax.Array:
        return self.A @ x - self.b

    def gram(self, sketch: Any) -> jax.Array:
        return self.A.to_dense()

    def move(self, sketch: Any, x: jax.Array, u: jax.Array) -> jax.Array:
        return x - u

    def apply_G(self, z: jax.Array) -> jax.Array:
        return self._divide(z, jnp.zeros((), z.real.dtype))

    def _divide(self, v: jax.Array, d: jax.Array) -> jax.Array:
        return self._problem(self._stored_gram(0, None), d).multiplier(v, None, None)

    def _loss(self, problem: Any, r: jax.Array, z: jax.Array | None) -> jax.Array:
        total = inner(self.apply_G(r), problem.multiplier(r, None, None))
        if z is not None:
            d = problem.dG if self.p == 1 else problem.d.real
            total += d * inner(z, problem.multiplier(z, None, None))
        return total / 2


@jax.custom_jvp
def _eigh(A: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`eigh`, with eigenvectors that do not turn inside a repeated eigenvalue's space."""
    values, U = jnp.linalg.eigh(A)
    return values, U


@_eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> Any:
    values, U = _eigh(*primals)
    change = U.conj().T @ ((tangents[0] + tangents[0].conj().T) / 2) @ U
    gaps = values[None, :] - values[:, None]
    apart = abs(gaps) > len(values) * float(jnp.finfo(U.dtype).eps) * values[-1]
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0).astype(U.dtype) * change
    return (values, U), (jnp.diagonal(change).real, U @ turn)


def _dense_positive(A: Any, b: Any, name: str) -> tuple[_matrices.Matrix, jax.Array]:
    if _matrices.is_sparse(A):
        raise TypeError(
            f"sketches.{name} factors all of A, so it needs a dense matrix; pass A.toarray() if "
            "that fits in memory, or use sketches.coordinate_blocks"
        )
    A, b = _matrices.as_system_data(A, b)
    _matrices.check_positive(A, f"sketches.{name}")
    return A, b


def spectral(A: Any, b: Any) -> System:
    """Spectral descent for dense positive definite A: B = A, S = u_i, G = 1.

    The u_i are the eigenvectors that `eigh` returns, by rising eigenvalue. Finding them costs
    O(n^3) once; a step costs O(n).
    """
    A, b = _dense_positive(A, b, "spectral")
    values, U = _eigh(A.to_dense())
    if jnp.iscomplexobj(U):
        # LAPACK keeps the first row real. Saying so gives ALS, which feels the phase, the
        # derivative of what is computed.
        first = jnp.where(abs(U[0].real) > abs(U[0].imag), U[0], 1)
        U = U * jnp.exp(-1j * jnp.arctan(first.imag / first.real).astype(U.dtype))[None, :]
    vectors = _matrices.Dense(U.conj().T)
    return Spectral(A, b, values.astype(b.dtype), vectors, vectors @ b)._with_tables()


def refinement(A: Any, b: Any) -> System:
    """Iterative refinement for dense positive definite A: B = I, S = A^l, G = A^(2l+1).

    The step is u = (A + dI)^-1 (Ax - b + dz), x+ = x - u, for every l; no power of A is formed.
    The state's z is the paper's times A^(l+1). A is decomposed once, and a step costs O(n^2).
    """
    return Refinement(*_dense_positive(A, b, "refinement"))._with_tables()
