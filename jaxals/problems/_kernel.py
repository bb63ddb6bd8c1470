"""Gaussian-kernel ridge regression."""

import numpy as np
from numpy.typing import DTypeLike

from jaxals._tools.checks import integer, scalar
from jaxals.problems._arguments import Seed, inexact, library, require_memory, stream
from jaxals.problems._problem import Problem, cast

_BLOCK_ENTRIES = 2**17  # a block of rows stays in cache


def kernel(
    n: int,
    *,
    dimension: int = 3,
    bandwidth: float = 0.5,
    ridge: float = 1e-3,
    noise: float = 0.1,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> Problem:
    """The system (K + ridge I) x = b of kernel regression on n random points t_i.

    K_ij = exp(-|t_i - t_j|^2 / (2 bandwidth^2)) and b_i = sin(pi w't_i) + noise e_i, with w a
    random unit vector and e standard normal. A is dense and exactly symmetric, and is the only
    large array allocated. No solution is planted: x is None.

    Args:
        n: Number of points, uniform in the cube [-1, 1]^dimension.
        dimension: Coordinates of a point.
        bandwidth: Length scale of the kernel. A larger one makes the spectrum fall faster.
        ridge: Added to the diagonal; a lower bound on the eigenvalues, up to rounding.
        noise: Standard deviation of the noise in b.
        seed: Seed of the points and the target.
        dtype: Of the result, by default JAX's default float.
    """
    n, dimension, dtype = integer("n", n), integer("dimension", dimension), inexact(dtype)
    ridge, noise = scalar("ridge", ridge, "[0, inf)"), scalar("noise", noise, "[0, inf)")
    bandwidth = scalar("bandwidth", bandwidth, "[1e-100, inf)")
    require_memory(f"n = {n}, dimension = {dimension}", n * (dtype.itemsize * n + 8 * dimension))
    points = stream(seed, "matrix").uniform(-1, 1, (n, dimension))

    rng, xp = stream(seed, "target"), library(points, bandwidth, ridge)
    w = rng.standard_normal(dimension)
    b = xp.sin(np.pi * (points @ w) / xp.linalg.norm(w)) + noise * rng.standard_normal(n)
    if xp is np:
        A = _in_blocks(np.asarray(points), bandwidth, ridge, dtype)
    else:
        squares = sum((line[:, None] - line[None, :]) ** 2 for line in points.T)
        A = cast("ridge", xp.exp(-0.5 * squares / bandwidth**2) + ridge * xp.eye(n), dtype)
    return Problem(A, cast("b", b, dtype), None)


def _in_blocks(points: np.ndarray, bandwidth: float, ridge: float, dtype: np.dtype) -> np.ndarray:
    # Imported here because scipy.spatial would slow every `import jaxals`.
    from scipy.spatial.distance import cdist

    n = len(points)
    A, rows = np.empty((n, n), dtype), max(1, _BLOCK_ENTRIES // n)
    for start in range(0, n, rows):
        block = cdist(points[start : start + rows], points, "sqeuclidean")
        block *= -0.5 / (bandwidth * bandwidth)
        A[start : start + rows] = np.exp(block, out=block)
    np.fill_diagonal(A, cast("ridge", np.array([1 + ridge]), dtype))
    return A
