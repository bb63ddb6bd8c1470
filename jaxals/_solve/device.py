"""A solve in JAX itself: directly for a dense A, and by conjugate gradients for any other."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.meshes import varying
from jaxals._matrices import Matrix
from jaxals._matrices.unstored import above_ridge
from jaxals._solve import choice, pseudo_inverse
from jaxals._solve.arrays import Array, Product, norms, positive, term_sizes, unit_scale
from jaxals._solve.conjugate import Descent, conjugate_gradients, lengths, progress
from jaxals._solve.factored import SKETCH_NONZEROS, Sketched
from jaxals._solve.krylov import LeastSquaresCG, PositiveCG
from jaxals._solve.request import Request
from jaxals._solve.result import Answer
from jaxals._solve.verdict import STABLE, Tolerance, status
from jaxals._tools.entry import numpy_rules

_ROUNDS = 4  # of refinement
_SKETCH_HEIGHT = 8  # rows for each column


class _Found(NamedTuple):
    """What a solver returns. `sizes` and `fit` are for `Tolerance.balanced`; `rank` may be -1."""

    X: jax.Array
    steps: jax.Array
    stable: jax.Array
    error: jax.Array
    condition: jax.Array
    sizes: jax.Array
    fit: jax.Array | bool = False
    weights: jax.Array | float = 1.0
    rank: jax.Array | int = -1


@numpy_rules()
def solve(A: Matrix, B: jax.Array, X0: jax.Array, request: Request, direct: bool = False) -> Answer:
    """Solves. Unless `direct`, a dense A that is far from square is sketched."""
    B, X0 = varying((jnp.asarray(B), jnp.asarray(X0)), A, request)
    (m, n), k, ridge = A.shape, B.shape[1], 0 if request.ridge is None else request.ridge
    eps = float(jnp.finfo(B.dtype).eps)
    tolerance = Tolerance(request.rtol, request.atol, request.least_squares, eps)
    measured = functools.partial(tolerance.measured, A.__matmul__, A.adjoint_times, ridge, B)
    target = tolerance.target(measured(0 * X0)[0], measured(X0)[0])
    limit = choice.most_steps(A.shape) if request.max_steps is None else request.max_steps

    # A ridge goes below a tall A, and beside a wide one, whose x then has m more entries.
    M, sides, start, T = A, B, X0, A if m >= n else A.adjoint()
    if request.ridge is not None:
        M = (pseudo_inverse.with_ridge if direct else above_ridge)(T, jnp.sqrt(ridge))
        if m >= n:
            sides = jnp.pad(B, ((0, n), (0, 0)))
        else:
            M, start = M.adjoint(), jnp.pad(jnp.where(ridge == 0, X0, 0), ((0, m), (0, 0)))
    if direct:
        name, found = pseudo_inverse.NAME, _direct(M.to_dense(), sides, start, tolerance, limit)
    elif A.dense and max(m, n) > _SKETCH_HEIGHT * min(m, n):
        sketch = _preconditioner(T.to_dense(), request)
        name, found = Sketched.name, _iterated(M, sides, start, 0, tolerance, limit, sketch)
    else:
        name = (PositiveCG if request.positive else LeastSquaresCG).name
        bound, normal = target * (request.rtol is not None), not request.positive
        found = _iterated(M, sides, start, bound, tolerance, limit, None, normal)

    # With b = 0 and x on its way to 0, only the start gives the unknowns a size.
    sizes, w = abs(found.X) + abs(start) * ~B.any(axis=0), found.weights
    scale = unit_scale(abs(w * sides).max(axis=0))
    balanced = tolerance.balanced(
        lambda X: w * (M @ X.astype(B.dtype)),
        lambda Y: M.adjoint_times((w * Y).astype(B.dtype)),
        found.sizes,
        scale * sizes,
        scale * (w * sides),
        scale * (w * (sides - M @ found.X)),
        found.fit,
    )
    X, full = found.X[:n], min(M.shape)
    value, residual = measured(X)
    finite = jnp.isfinite(X).all(axis=0) & jnp.isfinite(residual)
    met = (value <= target) & (direct | found.stable | (found.error <= tolerance.accuracy(jnp)))
    converged = tolerance.converged(met, found.stable, balanced, found.error)
    return Answer(
        X=jnp.where(finite, X, 0),
        steps=found.steps,
        residual=residual,
        value=value,
        code=status(converged, found.steps.max() >= limit, finite),
        condition=jnp.broadcast_to(found.condition, k),
        error=jnp.where(balanced, found.error, jnp.nan),
        nearest=jnp.ones_like(met),
        deficient=jnp.broadcast_to((found.rank >= 0) & (found.rank < full), k),
        full_rank=jnp.broadcast_to(found.rank == full, k) & (request.ridge is None),
        used=(found.steps > 0) * jnp.int32(choice.BITS[name]),
    )


solve_directly = jax.jit(functools.partial(solve, direct=True))


def _direct(
    A: jax.Array, B: jax.Array, X0: jax.Array, tolerance: Tolerance, limit: Array
) -> _Found:
    """Refines x by the pseudo-inverse, and estimates its error as Bjorck (1991) bounds it."""
    inverse = pseudo_inverse.inverse_of(A, tolerance.least_squares, tolerance.rtol)
    (right, left, rows, columns), eps = inverse[:4], tolerance.eps
    P, tiny = right @ left, jnp.finfo(A.dtype).tiny / eps
    A, B, Y0 = A / rows / columns.T, B / rows, X0 * columns
    # Without a null space, a start is of use only if it is nearly right.
    far = (inverse.rank == len(Y0)) & (abs(B - A @ Y0).max(axis=0) > abs(B).max(axis=0))

    def terms(Y: jax.Array) -> jax.Array:
        return abs(A) @ abs(Y) + abs(B)

    def turn(done: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        Y, steps = carry
        R = B - A @ Y
        going = (abs(R) > eps * terms(Y)).any(axis=0) & (done < limit)
        return jnp.where(going, Y + right @ (left @ R), Y), steps + going

    first = jnp.where(far & (limit > 0), 0, Y0), jnp.zeros(B.shape[1], int)
    Y, steps = lax.fori_loop(0, _ROUNDS, turn, varying(first))
    R, rounding = B - A @ Y, eps * terms(Y)
    size = jnp.maximum(abs(Y).max(axis=0) + terms(Y0 * ~B.any(axis=0)).max(axis=0), tiny)
    excess = jnp.where(abs(R) > 4 * rounding, abs(R), 0) * (inverse.rank < len(B))
    # A residual makes x more sensitive, by the square of the pseudo-inverse of the weighted A.
    heights = rows * inverse.weights
    pull = term_sizes(lambda V: P.conj().T @ V, eps * abs(A).T @ (heights**2 * excess))
    moves = term_sizes(P.__matmul__, rounding + jnp.where(pull > 0, pull / heights / heights, 0))
    # The error is relative to the largest unknown, with the columns at one size and as given.
    wrong, least = 2 * moves + abs(P @ R), size / len(Y)
    error = 4 * len(Y) ** 0.5 * eps + jnp.maximum(
        *(
            (u * wrong).max(axis=0) / jnp.maximum(abs(u * Y).max(axis=0), jnp.min(u) * least)
            for u in (1.0, columns.min() / columns)
        )
    )
    misfit = abs(R).max(axis=0) / size
    # A singular value that was dropped may be real, and may be what fits the residual.
    doubted = jnp.maximum(misfit - eps, 0) / jnp.maximum(inverse.doubt, eps)
    error += jnp.where(inverse.doubt > 0, doubted if tolerance.rtol is None else jnp.nan, 0)
    stable = (tolerance.least_squares & (steps > 0)) | (misfit <= STABLE * eps)
    sizes = columns * jnp.maximum((heights * abs(A)).max(axis=0), tiny)[:, None]
    found = _Found(Y / columns, steps, stable, error, inverse.condition, sizes)
    return found._replace(fit=inverse.rank < len(B), weights=inverse.weights, rank=inverse.rank)


def _preconditioner(T: jax.Array, request: Request) -> tuple[jax.Array, jax.Array]:
    """The P of `Sketched` for a tall T, and its condition number. Each device sketches its rows."""
    (m, n), key = T.shape, jax.random.key(0 if request.key is None else request.key[-1])
    height = _SKETCH_HEIGHT * n // SKETCH_NONZEROS + 50

    def block(key: jax.Array) -> jax.Array:
        draws = jax.random.randint(key, (m,), 0, 2 * height, jnp.int32)
        sums = jax.ops.segment_sum(T, draws, 2 * height)
        return (sums[:height] - sums[height:]) / SKETCH_NONZEROS**0.5

    sketch = lax.map(block, jax.random.split(key, SKETCH_NONZEROS)).reshape(-1, n)
    if request.ridge is not None:
        sketch = jnp.concatenate([sketch, (request.ridge**0.5 * jnp.eye(n)).astype(T.dtype)])
    found = pseudo_inverse.inverse_of(sketch, True, None, m)
    # Any P with PP' = (SA)^+ (SA)^+' will do. This one is square.
    root = jnp.linalg.qr((found.right @ found.left / found.rows.T).conj().T, mode="r").conj().T
    return root / found.columns, found.condition


def _iterated(
    A: Matrix,
    B: jax.Array,
    X0: jax.Array,
    target: Array,
    tolerance: Tolerance,
    limit: Array,
    preconditioner: tuple[jax.Array, jax.Array] | None,
    normal: bool = False,
) -> _Found:
    """Refines x by CG: on A, on its `normal` equations, or on those with a preconditioner."""
    (m, n), eps, accuracy = A.shape, tolerance.eps, tolerance.accuracy(jnp)
    times, adjoint_times = A.__matmul__, A.adjoint_times
    sizes = positive(term_sizes(adjoint_times, varying(jnp.ones((m, 1), B.dtype), B)))
    scale = sizes.max()
    # CG solves inward(A outward(y)) = inward(r), and x changes by outward(y).
    sides: tuple[Product, Product] = (lambda R: R, lambda Y: Y / scale)
    floor: float | jax.Array = 0.0
    if preconditioner is not None:
        # One round can gain no more than the rounding in a product with P allows.
        P, floor = preconditioner[0], jnp.minimum(eps * preconditioner[1], 1e-2)
        sides = (lambda R: P.conj().T @ adjoint_times(R), lambda Y: P @ Y)
        sides = sides if m >= n else (lambda R: P.conj().T @ R, lambda Y: adjoint_times(P @ Y))
    inward, outward = sides

    def size_of(X: jax.Array) -> jax.Array:
        return norms(sizes * X) + norms(B)

    def turn(_: int, carry: tuple[_Found, jax.Array, jax.Array]) -> tuple[_Found, Array, Array]:
        run, least, most = carry
        R = inward(B - times(run.X))
        unit = positive(norms(R))
        size = (size_of(run.X) if m >= n or preconditioner is None else norms(run.X)) / unit
        bound = 0.5 * target / unit / (scale if tolerance.least_squares else 1)

        def judged(now: Descent) -> tuple[Array, Array]:
            known = now._replace(least=jnp.minimum(now.least, least))
            stable, error = progress(known, 0 * now.x, size, eps, normal)
            return stable | (now.gamma <= floor**2), error

        def done(now: Descent) -> Array:
            stable, error = judged(now)
            value = lengths(now.s if tolerance.least_squares else now.r)
            return stable | ((value <= bound) & (error <= 0.5 * accuracy))

        found = conjugate_gradients(
            lambda Y: inward(times(outward(Y))),
            R / unit,
            done,
            limit - run.steps.max(),
            adjoint_times=(lambda R: adjoint_times(R) / scale) if normal else None,
        )
        stable, error = judged(found)
        moved = (found.steps > 0) | (found.gamma == 0)
        run = run._replace(
            X=run.X + outward(found.x) * unit,
            steps=run.steps + found.steps,
            error=jnp.where(moved, jnp.where(found.steps > 0, error, 0), run.error),
            stable=jnp.where(moved, stable, run.stable),
        )
        return run, jnp.minimum(least, found.least), jnp.maximum(most, found.most)

    zero = 0 * norms(B)
    first = _Found(X0, zero.astype(int), zero > 0, zero + jnp.nan, zero, sizes)
    run, least, most = lax.fori_loop(0, _ROUNDS, turn, varying((first, zero + jnp.inf, zero)))

    R = B - times(run.X)
    residual, size = norms(R), jnp.maximum(size_of(run.X), jnp.finfo(B.dtype).tiny)
    gradient = norms(adjoint_times(R) / sizes) / n**0.5
    condition = jnp.where(most > 0, (most / least) ** (0.5 if normal else 1), 1)
    condition = condition if preconditioner is None else preconditioner[1]
    excess = jnp.maximum(residual / size - STABLE * eps, 0) * (m > n)
    rounding = eps / 2 * condition * (1 + condition * excess)
    # The last term is the error along small columns, which unscaled CG is slow to reduce.
    error = run.error + rounding + gradient / size
    small = (gradient if tolerance.least_squares else residual) <= STABLE * eps * size
    even = tolerance.even(term_sizes(times, varying(jnp.ones((n, 1), B.dtype), B)), n)
    fit = even & (normal or preconditioner is not None)
    return _Found(run.X, run.steps, run.stable & small, error, condition, sizes, fit)
