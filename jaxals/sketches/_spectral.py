"""The two families that factor all of a positive definite A."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._tools.arithmetic import inner
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, derived
from jaxals.sketches._small_problem import Problem, Scalar
from jaxals.sketches._system import System


class Spectral(System):
    """B = A and S = u_i, so r = xi_i u_i'x - u_i'b, M = xi_i and x moves along u_i."""

    values: jax.Array = derived()  # the eigenvalues xi_i, rising
    vectors: _matrices.Matrix = derived()  # the rows are the u_i'
    targets: jax.Array = derived()  # u_i'b

    p = 1
    is_linear: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        _check_dense_positive(self.A, "spectral")
        values, U = _eigh(self.A.to_dense())
        if jnp.iscomplexobj(U):
            # LAPACK keeps the first row real. Saying so gives ALS, which feels the phase, the
            # derivative of what is computed.
            first = jnp.where(abs(U[0].real) > abs(U[0].imag), U[0], 1)
            U = U * jnp.exp(-1j * jnp.arctan(first.imag / first.real).astype(U.dtype))[None, :]
        vectors = _matrices.Dense(U.conj().T)
        return {"values": values.astype(U.dtype), "vectors": vectors, "targets": vectors @ self.b}

    @property
    def q(self) -> int:
        return self.A.shape[0]

    def select(self, index: jax.Array) -> tuple[Tree, jax.Array, jax.Array]:
        return self.vectors.take(index[None]), self.values[index], self.targets[index]

    def residual(self, sketch: Tree, x: jax.Array) -> jax.Array:
        vector, value, target = sketch
        return value * self.vectors.dot(vector, x) - target

    def gram(self, sketch: Tree) -> jax.Array:
        return sketch[1].reshape(1, 1)

    def move(self, sketch: Tree, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.vectors.add(sketch[0], x, -u)

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.A @ v

    def all_residuals(self, x: jax.Array) -> jax.Array:
        return (self.values * (self.vectors @ x) - self.targets)[:, None]


class Refinement(System):
    """B = I, S = A^l and G = A^(2l+1), with z scaled by A^(l+1), which makes l drop out.

    In those terms the update is that of r = Ax - b, M = A and G = I, while z and the loss are
    measured through A^-1.
    """

    q = 1
    selects_ahead: ClassVar[bool] = False  # each planned step would hold a copy of the factors

    def derived_fields(self) -> dict[str, Tree]:
        _check_dense_positive(self.A, "refinement")
        return {}

    @property
    def p(self) -> int:
        return self.A.shape[0]

    def residual(self, sketch: Tree, x: jax.Array) -> jax.Array:
        return self.A @ x - self.b

    def gram(self, sketch: Tree) -> jax.Array:
        return self.A.to_dense()

    def move(self, sketch: Tree, x: jax.Array, u: jax.Array) -> jax.Array:
        return x - u

    def apply_G(self, z: jax.Array) -> jax.Array:
        return self._divide(z, jnp.zeros((), z.real.dtype))

    def _divide(self, v: jax.Array, d: jax.Array) -> jax.Array:
        return self.small_problem(self.stored_gram(0, None), d).multiplier(v, None, None)

    def sketched_loss(self, problem: Problem, r: jax.Array, z: jax.Array | None) -> jax.Array:
        total = inner(self.apply_G(r), problem.multiplier(r, None, None))
        if z is not None:
            d = problem.dG if isinstance(problem, Scalar) else problem.d.real
            total += d * inner(z, problem.multiplier(z, None, None))
        return total / 2


@jax.custom_jvp
def _eigh(A: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`eigh`, with eigenvectors that do not turn inside a repeated eigenvalue's space."""
    values, U = jnp.linalg.eigh(A)
    return values, U


@_eigh.defjvp
def _eigh_jvp(primals: Tree, tangents: Tree) -> Tree:
    values, U = _eigh(*primals)
    change = U.conj().T @ ((tangents[0] + tangents[0].conj().T) / 2) @ U
    gaps = values[None, :] - values[:, None]
    apart = abs(gaps) > len(values) * float(jnp.finfo(U.dtype).eps) * values[-1]
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0).astype(U.dtype) * change
    return (values, U), (jnp.diagonal(change).real, U @ turn)


def _check_dense_positive(A: _matrices.Matrix, name: str) -> None:
    if A.sparse:
        raise TypeError(
            f"sketches.{name} factors all of A, so it needs a dense matrix; pass A.toarray() if "
            "that fits in memory, or use sketches.coordinate_blocks"
        )
    _matrices.check_positive(A, f"sketches.{name}")


@entry
def spectral(A: Any, b: Any) -> System:
    """Spectral descent for dense positive definite A: B = A, S = u_i, G = 1.

    Under SP it is the method of Kovalev, Gorbunov, Gasanov and Richtarik (2018).

    The u_i are the eigenvectors that `eigh` returns, by rising eigenvalue. Finding them costs
    O(n^3) once; a step costs O(n).
    """
    return Spectral.create(A, b)


@entry
def refinement(A: Any, b: Any) -> System:
    """Iterative refinement for dense positive definite A: B = I, S = A^l, G = A^(2l+1).

    The step is u = (A + dI)^-1 (Ax - b + dz), x+ = x - u, for every l; no power of A is formed.
    The state's z is the paper's times A^(l+1). A is decomposed once, and a step costs O(n^2).
    """
    return Refinement.create(A, b)
