"""The benchmarks' problems."""

import numpy as np
import scipy.sparse

from jaxals import problems


def sparse(m: int, n: int, entries: int = 10) -> problems.Problem:
    """A consistent system with `entries` normal values at random places in each row."""
    generator = np.random.default_rng(0)
    columns = generator.integers(n, size=m * entries, dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * entries
    A = scipy.sparse.csr_array((generator.normal(size=m * entries), columns, starts), (m, n))
    A.sum_duplicates()
    return problems.planted(A)


def squared_norms(A: np.ndarray | scipy.sparse.csr_array) -> np.ndarray:
    """|a_i|^2 for every row."""
    return (A * A).sum(axis=1)


def least_squares(m: int, n: int, condition: float) -> problems.Problem:
    """A dense A of about that condition number, which no scaling lowers, and a b with noise."""
    generator = np.random.default_rng(0)
    turn = np.linalg.qr(generator.normal(size=(n, n)))[0]
    mix = np.geomspace(1, 1 / condition, n)[:, None] * turn / m**0.5
    A = np.empty((m, n))
    for band in np.array_split(A, 50):
        band[:] = generator.normal(size=band.shape) @ mix
    return _with_noise(A, generator)


def ill_conditioned_sparse(m: int, n: int, condition: float) -> problems.Problem:
    """10 entries a row. Columns come in pairs, from unlike to equal but for 1 / condition."""
    generator = np.random.default_rng(1)
    first = sparse(m, n // 2, 5).A
    gaps = np.geomspace(1, 1 / condition, n // 2)[first.indices]
    second = first.copy()
    second.data += gaps * generator.normal(size=first.nnz)
    return _with_noise(scipy.sparse.hstack([first, second], format="csr"), generator)


def laplacian(side: int) -> problems.Problem:
    """The five-point Laplacian on a square grid, with a planted x."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return problems.planted(scipy.sparse.kronsum(line, line, format="csr"))


def _with_noise(
    A: np.ndarray | scipy.sparse.csr_array, generator: np.random.Generator
) -> problems.Problem:
    b, noise = A @ generator.normal(size=A.shape[1]), generator.normal(size=A.shape[0])
    return problems.Problem(A, b + 0.1 * np.linalg.norm(b) / np.linalg.norm(noise) * noise, None)
