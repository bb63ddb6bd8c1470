"""A solve in JAX itself, for an operator under a trace, a sharded matrix and `jax.export`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.callback import call_on_host
from jaxals._backend.meshes import varying
from jaxals._matrices import Dense, Matrix
from jaxals._matrices.functions import LinearFunction
from jaxals._solve import choice
from jaxals._solve.conjugate import Array, Descent, conjugate_gradients, lengths, progress
from jaxals._solve.factored import SKETCH_NONZEROS, Sketched, factor_of_sketch
from jaxals._solve.krylov import LeastSquaresCG, PositiveCG
from jaxals._solve.refinement import STABLE, rank_cutoff
from jaxals._solve.request import Request
from jaxals._solve.result import DEFAULT_RTOL, USEFUL, Answer, status_codes
from jaxals._solve.tolerance import norms
from jaxals._tools.entry import numpy_rules

Map = Callable[[jax.Array], jax.Array]

_ROUNDS = 4  # of refinement
_PROBES = 4
_SKETCH_HEIGHT = 8  # rows for each column


class View(NamedTuple):
    """A matrix made from T, the tall one of A and A': T or [T; sqrt(ridge) I], or its adjoint."""

    stacked: bool
    adjoint: bool

    def shape(self, of: tuple[int, int]) -> tuple[int, int]:
        """Its shape, from that of A."""
        m, n = max(of) + self.stacked * min(of), min(of)
        return (n, m) if self.adjoint else (m, n)


class _Run(NamedTuple):
    X: jax.Array
    steps: jax.Array
    least: jax.Array
    most: jax.Array
    error: jax.Array
    stable: jax.Array


def solve(
    A: Matrix | LinearFunction,
    B: jax.Array,
    X0: jax.Array,
    request: Request,
    view: View | None,
    *,
    factored: bool = False,
) -> tuple[Answer, tuple[str, ...]]:
    """Refines x by CG or CGLS. A dense A is preconditioned if far from square, or `factored`."""
    B, X0 = varying((B, X0), A, request)
    (m, n), ridged = A.shape, request.ridge is not None
    shown = View(False, m < n) if view is None else view
    ridge = 0 if request.ridge is None or shown.stacked else request.ridge
    times, adjoint_times = _products(A, shown, request)

    def measured(X: jax.Array) -> tuple[jax.Array, jax.Array]:
        R = B - times(X)
        return norms((adjoint_times(R) - ridge * X if request.least_squares else R).T), norms(R.T)

    rtol = request.rtol
    rtol = (0 if request.least_squares else DEFAULT_RTOL) if rtol is None else rtol
    reference = measured(0 * X0)[0]
    reference = jnp.where(reference > 0, reference, measured(X0)[0])
    target = jnp.maximum(rtol * reference, request.atol)

    solved, start, right_sides = shown._replace(stacked=ridged), X0, B
    if ridged and not shown.stacked and shown.adjoint:
        start = jnp.zeros((m + n, B.shape[1]), B.dtype)
    elif ridged and not shown.stacked:
        right_sides = jnp.pad(B, ((0, min(m, n)), (0, 0)))
    sketched = isinstance(A, Dense) and (factored or max(m, n) > _SKETCH_HEIGHT * min(m, n))
    run, condition, backward, limit = _refined(
        *_products(A, solved, request),
        right_sides,
        start,
        0 * target if request.rtol is None or sketched else target,
        request,
        _preconditioner(A.array, request) if isinstance(A, Dense) and sketched else None,
    )
    X = run.X[: len(X0)]
    value, residual = measured(X)
    met = value <= target
    if request.rtol is None:
        met |= run.stable & (backward <= STABLE * jnp.finfo(B.dtype).eps)
    met &= run.stable | (run.error <= jnp.maximum(rtol, USEFUL))
    finite = jnp.isfinite(X).all(axis=0) & jnp.isfinite(value)
    answer = Answer(
        X=jnp.where(finite, X, 0),
        steps=run.steps,
        residual=residual,
        value=value,
        code=status_codes(jnp, met, run.error, run.steps.max() >= limit, finite),
        condition=condition,
        error=run.error,
        nearest=jnp.ones_like(met),
        deficient=jnp.zeros_like(met),
        full_rank=jnp.zeros_like(met),
        used=run.steps[:, None] > 0,
    )
    return answer, (
        (Sketched if sketched else PositiveCG if request.positive else LeastSquaresCG).name,
    )


def _products(A: Matrix | LinearFunction, view: View, request: Request) -> tuple[Map, Map]:
    (m, n), rows = A.shape, max(A.shape)
    up, down = (A.__matmul__, A.adjoint_times) if m >= n else (A.adjoint_times, A.__matmul__)
    pair: tuple[Map, Map] = up, down
    if view.stacked:
        root = jnp.sqrt(request.ridge)  # type: ignore[arg-type]
        pair = (
            lambda X: jnp.concatenate([up(X), root.astype(X.dtype) * X]),
            lambda Y: down(Y[:rows]) + root.astype(Y.dtype) * Y[rows:],
        )
    return pair[::-1] if view.adjoint else pair


def _preconditioner(array: jax.Array, request: Request) -> tuple[jax.Array, jax.Array]:
    """The P of `Sketched` and its condition number. Each device sketches its own rows."""
    T = array if array.shape[0] >= array.shape[1] else array.conj().T
    (m, n), key = T.shape, jax.random.key(0) if request.key is None else request.key
    height = _SKETCH_HEIGHT * n // SKETCH_NONZEROS + 50

    def block(key: jax.Array) -> jax.Array:
        draws = jax.random.randint(key, (m,), 0, 2 * height, jnp.int32)
        sums = jax.ops.segment_sum(T, draws, 2 * height)
        return (sums[:height] - sums[height:]) / SKETCH_NONZEROS**0.5

    sketch = T
    if m > _SKETCH_HEIGHT * n:
        sketch = lax.map(block, jax.random.split(key, SKETCH_NONZEROS)).reshape(-1, n)
    if request.ridge is not None:
        sketch = jnp.concatenate([sketch, (request.ridge**0.5 * jnp.eye(n)).astype(T.dtype)])
    cutoff = rank_cutoff(float(jnp.finfo(T.dtype).eps), m)

    def factorise(sketch: np.ndarray) -> tuple[np.ndarray | float, float]:
        if not np.isfinite(sketch).all():
            return np.nan, np.nan
        with np.errstate(all="ignore"):
            found = factor_of_sketch(sketch.astype(np.result_type(sketch, float)), cutoff)
        return np.pad(found.P, ((0, 0), (0, n - found.P.shape[1]))), found.condition

    shapes = jax.ShapeDtypeStruct((n, n), T.dtype), jax.ShapeDtypeStruct((), T.real.dtype)
    return call_on_host(factorise, shapes, sketch, exported=lambda S: _inverse_root(S, cutoff))


@numpy_rules()
def _inverse_root(sketch: jax.Array, cutoff: float) -> tuple[jax.Array, jax.Array]:
    """P and its condition number from an SVD, with the columns scaled to one length."""
    sizes = norms(sketch.T)
    scales = jnp.where(sizes > 0, sizes, 1)[:, None]
    _, values, rows = jnp.linalg.svd(sketch / scales.T, full_matrices=False)
    kept = values > cutoff * values[0]
    inverse = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    P = rows.conj().T * inverse / scales
    # Scaling takes P out of the row space of a deficient matrix, and x away from the nearest.
    basis = jnp.linalg.qr(rows.conj().T * scales)[0] * kept
    return jnp.where(kept.all(), P, basis @ (basis.conj().T @ P)), values[0] * inverse.max()


def _refined(
    times: Map,
    adjoint_times: Map,
    B: jax.Array,
    X0: jax.Array,
    target: jax.Array,
    request: Request,
    preconditioner: tuple[jax.Array, jax.Array] | None,
) -> tuple[_Run, jax.Array, jax.Array, int | jax.Array]:
    """The run, with the condition number, the backward error and the limit on its steps."""
    (m, k), n, eps = B.shape, len(X0), float(jnp.finfo(B.dtype).eps)
    probes = jax.random.normal(jax.random.key(0), (m, _PROBES), B.dtype)
    sizes = norms(adjoint_times(probes))[:, None] / _PROBES**0.5
    scale = jnp.where(sizes.max() > 0, sizes.max(), 1)
    normal = not request.positive and preconditioner is None
    # CG solves inward(A outward(y)) = inward(r), and x changes by outward(y).
    sides: tuple[Map, Map] = (lambda R: R, lambda Y: Y / scale)
    floor: float | jax.Array = 0.0
    if preconditioner is not None:
        # One round can gain no more than the rounding in a product with P allows.
        P, floor = preconditioner[0], jnp.minimum(eps * preconditioner[1], 1e-2)
        sides = (lambda R: P.conj().T @ adjoint_times(R), lambda Y: P @ Y)
        sides = sides if m >= n else (lambda R: P.conj().T @ R, lambda Y: adjoint_times(P @ Y))
    inward, outward = sides

    limit = choice.most_steps((m, n)) if request.max_steps is None else request.max_steps
    accuracy = jnp.maximum(0 if request.rtol is None else request.rtol, USEFUL)

    def size_of(X: jax.Array) -> jax.Array:
        return norms((sizes * X).T) + norms(B.T)

    def turn(_: int, run: _Run) -> _Run:
        R = inward(B - times(run.X))
        unit = norms(R.T)
        unit = jnp.where(unit > 0, unit, 1)
        size = (size_of(run.X) if m >= n or preconditioner is None else norms(run.X.T)) / unit
        bound = 0.5 * target / unit / (scale if request.least_squares else 1)

        def judged(now: Descent) -> tuple[Array, Array]:
            known = now._replace(least=jnp.minimum(now.least, run.least))
            stable, error = progress(known, 0 * now.x, size, eps, normal)
            return stable | (now.gamma <= floor**2), error

        def done(now: Descent) -> Array:
            stable, error = judged(now)
            value = lengths(now.s if request.least_squares else now.r)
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
        return _Run(
            X=run.X + outward(jnp.asarray(found.x)) * unit,
            steps=run.steps + found.steps,
            least=jnp.minimum(run.least, found.least),
            most=jnp.maximum(run.most, found.most),
            error=jnp.where(moved, error, run.error),
            stable=jnp.where(moved, stable, run.stable),
        )

    zero = 0 * norms(B.T)
    first = _Run(X0, zero.astype(int), zero + jnp.inf, zero, zero + jnp.nan, zero > 0)
    run = lax.fori_loop(0, _ROUNDS, turn, first)

    R = B - times(run.X)
    residual, size = norms(R.T), jnp.maximum(size_of(run.X), jnp.finfo(B.dtype).tiny)
    gradient = norms((adjoint_times(R) / jnp.where(sizes > 0, sizes, 1)).T) / n**0.5
    condition = jnp.where(run.most > 0, (run.most / run.least) ** (0.5 if normal else 1), jnp.nan)
    condition = condition if preconditioner is None else jnp.full(k, preconditioner[1])
    excess = jnp.maximum(residual / size - STABLE * eps, 0) * (m > n)
    rounding = jnp.nan_to_num(eps / 2 * condition * (1 + condition * excess))
    # The last term is the error along small columns, which unscaled CG is slow to reduce.
    run = run._replace(error=run.error + rounding + gradient / size)
    backward = (gradient if request.least_squares else residual) / size
    return run, condition, backward, limit
