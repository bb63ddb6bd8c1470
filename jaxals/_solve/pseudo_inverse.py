"""A direct solve in JAX, for a dense A of any shape and rank.

A square A is inverted by elimination, if that proves it nonsingular. Otherwise, with its rows and
columns at one size, A shows its rank in an SVD: A = diag(r) U S V' diag(c). That is a product of
matrices of full rank, so A^+ = (V' diag(c))^+ S^-1 (diag(r) U)^+.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import largest, one_at_a_time
from jaxals._backend.meshes import varying
from jaxals._matrices import Dense, Matrix
from jaxals._solve.arrays import Array, norms, positive, spread, unit_scale
from jaxals._solve.factor import GAP
from jaxals._solve.refinement import rank_cutoff
from jaxals._solve.scales import GRADED, row_sizes

NAME = "a direct factorisation in JAX"
_UNEVEN = 30  # rows or columns whose sizes differ by less than this factor are left as they are


class Inverse(NamedTuple):
    """The pseudo-inverse of A, as diag(1 / columns) right left diag(1 / rows).

    Attributes:
        weights: Those of the equations in the least-squares problem that it solves.
        condition, doubt: As in `Factor`.
    """

    right: jax.Array
    left: jax.Array
    rows: jax.Array
    columns: jax.Array
    weights: jax.Array
    rank: jax.Array
    condition: jax.Array
    doubt: jax.Array


def inverse_of(A: jax.Array, least_squares: bool, rtol: Array, length: int = 0) -> Inverse:
    """Factors A. Unless for `least_squares`, equations of very different sizes are weighted.

    Where the spectrum runs into rounding, the data do not fix x. An `rtol` then drops the singular
    values that it has no need of. `length` is the height of the matrix of which A is a sketch.
    """
    (m, n), cutoff = A.shape, rank_cutoff(float(jnp.finfo(A.dtype).eps), max(*A.shape, length))
    A = jnp.where(jnp.isfinite(A), A, 0)  # LAPACK may never return otherwise; the residual shows it
    rows, columns = _scales(abs(A))
    by_svd = functools.partial(_by_svd, A, rows, columns, cutoff, least_squares, rtol)
    if m != n:
        return by_svd()
    found = _by_elimination(A / rows / columns.T, rows, columns)
    sound = found.condition * cutoff < 0.1

    def either() -> Inverse:
        return jax.tree.map(functools.partial(jnp.where, sound), found, by_svd())

    return lax.cond(largest(~sound), either, lambda: found)


def _by_elimination(A: jax.Array, rows: jax.Array, columns: jax.Array) -> Inverse:
    """The spectral radius of |A^-1| |A| is the condition under the best scaling (Bauer, 1963)."""
    inverse, v = one_at_a_time(jnp.linalg.inv)(A), jnp.ones_like(columns)
    for _ in range(3):
        v = abs(inverse) @ (abs(A) @ (v / v.max()))
    unit, rank = jnp.eye(len(A), dtype=A.dtype), jnp.asarray(len(A), int)
    return varying(
        Inverse(inverse, unit, rows, columns, 1 / rows, rank, v.max(), jnp.zeros_like(v.max()))
    )


def _by_svd(
    A: jax.Array,
    rows: jax.Array,
    columns: jax.Array,
    cutoff: float,
    least_squares: bool,
    rtol: Array,
) -> Inverse:
    m, n = A.shape
    svd = one_at_a_time(functools.partial(jnp.linalg.svd, full_matrices=False))
    U, values, Vh = svd(A / rows / columns.T)
    values, top = values / positive(values[0]), values[0]
    kept = values > cutoff
    dropped = jnp.where(kept, 0, values).max()
    doubt = jnp.where(dropped * GAP > jnp.where(kept, values, 1).min(), dropped, 0)
    if rtol is not None:
        kept &= (doubt == 0) | (values > rtol / 10)
    rank, inverse = kept.sum(), jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    weighted = (spread(rows) > GRADED) & (not least_squares)
    left = _left_inverse(U * kept, rows, (rank < m) & ~weighted)
    left *= inverse[:, None] / positive(top)
    right = _left_inverse(Vh.conj().T * kept, columns, rank < n).conj().T
    weights = jnp.where(weighted, 1 / rows, 1 / rows.max())
    return Inverse(right, left, rows, columns, weights, rank, inverse.max(initial=1), doubt)


def with_ridge(A: Matrix, root: jax.Array) -> Dense:
    """[A; root I], with a further penalty on any clear null space of the tall A.

    The solution has no part in that space, but a small ridge alone would let rounding into it.
    """
    T, unit = A.to_dense(), jnp.eye(A.shape[1], dtype=A.dtype)
    found = inverse_of(T, True, None)
    null = unit - found.right @ (found.left @ (T / found.rows)) / found.columns
    clear = (found.rank < len(unit)) & (found.condition**2 * jnp.finfo(T.dtype).eps < 1e-2)
    penalty = jnp.where(clear & (root > 0), positive(norms(T)).min() * null, 0)
    return Dense(jnp.concatenate([T, root.astype(T.dtype) * unit + penalty]))


def _rounded(sizes: jax.Array) -> jax.Array:
    """Powers of two near the sizes, as a column; the same for all, if they are even."""
    sizes = positive(sizes)
    return 1 / unit_scale(jnp.where(spread(sizes) > _UNEVEN, sizes, sizes.max()))[:, None]


def _scales(entries: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What to divide the rows and the columns of |A| by."""
    rows = positive(entries.max(axis=1))
    # The rows may be uneven only because the columns are.
    alone = positive((entries / positive(entries.max(axis=0))).max(axis=1))
    needed = (spread(alone) > _UNEVEN) & (spread((entries / rows[:, None]).max(axis=0)) > _UNEVEN)
    rows = row_sizes(entries.dot, entries.T.dot, rows, needed)
    rows = _rounded(jnp.where(spread(alone) > _UNEVEN, rows, 1))
    return rows, _rounded((entries / rows).max(axis=0))


def _left_inverse(U: jax.Array, sizes: jax.Array, needed: jax.Array) -> jax.Array:
    """F^+ diag(sizes) for F = diag(sizes) U, or U' unless `needed`. U'U is diagonal, of 0 and 1.

    Complete pivoting gives FC = L with a well-conditioned L, however the sizes differ, and then
    F^+ = C (L'L)^-1 L'. This is the method of Peters and Wilkinson (1970).
    """
    (m, r), needed = U.shape, needed & (sizes.max() > sizes.min())
    sizes = sizes / jnp.sqrt(sizes.max()) / jnp.sqrt(sizes.min())

    def eliminate(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        stack, free = carry
        i, j = jnp.divmod(jnp.argmax(abs(stack[:m]) * free), r)
        found, here = (stack[i, j] != 0) & free[j], jnp.arange(r) == j
        column, rest = stack[:, j] / jnp.where(found, stack[i, j], 1), free & ~here & found
        stack = jnp.where(rest, stack - column[:, None] * stack[i], stack)
        stack = jnp.where(rest & (jnp.arange(m + r) == i)[:, None], 0, stack)
        return jnp.where(here & found, column[:, None], stack), free & ~(here & found)

    def weighted() -> jax.Array:
        first = jnp.concatenate([U * sizes, jnp.eye(r, dtype=U.dtype)]), jnp.ones(r, bool)
        stack, free = lax.fori_loop(0, r, eliminate, varying(first))
        L, C = stack[:m], stack[m:]
        gram = L.conj().T @ L + jnp.diag(free)
        found = C @ (one_at_a_time(jnp.linalg.inv)(gram) @ (L.conj().T * sizes.T))
        return jnp.where(needed, found, U.conj().T)

    return lax.cond(largest(needed), weighted, lambda: U.conj().T)
