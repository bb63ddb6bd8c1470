"""The paper in NumPy: its minimisation problems as they stand, and each family's B, S and G."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxals
from jaxals import sketches

KEY = jax.random.key(0)
T = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
UPDATES = ("sp", "ps", "als")


def close(found, wanted, tolerance=1e-10):
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance, equal_nan=False)


def normal(seed, *shape, dtype=float):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


def positive(seed, n, dtype=float):
    root = normal(seed, n, n, dtype=dtype)
    return root @ root.conj().T / n + np.eye(n, dtype=dtype)


def method_of(update, rho=0.7, c=1.0, sampler=None, **options):
    if update == "sp":
        return jaxals.sp(sampler, **options)
    return getattr(jaxals, update)(rho, c, sampler, **options)


def minimise(A, b, S, B, G, x, z, rho):
    """The x and z that follow from eq. 2 (rho = inf) or from the penalised problems."""
    root = np.linalg.cholesky(B).conj().T
    SA, Sb = S.conj().T @ A, S.conj().T @ b
    if np.isinf(rho):
        shortest = np.linalg.lstsq(SA @ np.linalg.inv(root), Sb - SA @ x, rcond=1e-10)[0]
        return x + np.linalg.solve(root, shortest), 0 * z
    # Completing the square in z leaves one least-squares problem.
    weight = np.sqrt(rho) * np.linalg.inv(np.linalg.cholesky(G))
    stacked = np.vstack([root, weight @ SA]), np.append(root @ x, weight @ (Sb - G @ z / rho))
    x = np.linalg.lstsq(*stacked)[0]
    return x, z + rho * np.linalg.solve(G, SA @ x - Sb)


def iterates(update, A, b, blocks, rho=0.7, c=1.0, x0=None):
    """Kaczmarz along the given rows or lists of rows, from step 0 on."""
    m, n = A.shape
    xs, z = [np.zeros(n) if x0 is None else x0], np.zeros(np.size(blocks[0]))
    for k, block in enumerate(blocks):
        S, now = np.eye(m)[:, np.atleast_1d(block)], np.inf if update == "sp" else rho * c**k
        x, moved = minimise(A, b, S, np.eye(n), np.eye(len(z)), xs[-1], z, now)
        z = moved if update == "als" else z
        xs.append(x)
    return np.array(xs)


def square(v, W):
    return (v.conj() @ W @ v).real


def x_of(system, state):
    return state.x


def finish(method, system, steps, x0=None, key=KEY):
    return jaxals.run(method, system, method.init(system, key, x0), steps)[0]


def path(method, system, steps, x0=None, key=KEY):
    return np.asarray(jaxals.run(method, system, method.init(system, key, x0), steps, 1, x_of)[1])


def stepped(method, system, steps, x0=None, key=KEY, z0=None):
    """The states from step 0 on, and the infos, by one call of `step` after another."""
    states, infos = [method.init(system, key, x0, z0)], []
    for _ in range(steps):
        state, info = method.step(system, states[-1])
        states.append(state)
        infos.append(info)
    return states, infos


def scanned(method, system, steps, key=KEY):
    """The last of those states, compiled."""
    first = method.init(system, key)
    return jax.lax.scan(lambda state, _: method.step(system, state), first, None, steps)[0]


def indices_of(infos):
    return [np.asarray(info.index).tolist() for info in infos]


class Family(NamedTuple):
    """How to build a family, and the paper's matrices for it. S takes A and a step's index."""

    build: Callable
    S: Callable
    B: Callable = lambda A: np.eye(A.shape[1])
    G: Callable | None = None
    definite: bool = False
    finite: bool = True
    sparse: bool = True

    def data(self, dtype=float):
        """A, b and the solution."""
        A = positive(1, 5, dtype) if self.definite else normal(1, 7, 5, dtype=dtype)
        x = normal(2, 5, dtype=dtype)
        return A, A @ x, x


def _block(matrix, i, size=3):
    """Block i of the columns; a short one is filled with zeros."""
    return np.pad(matrix, ((0, 0), (0, size)))[:, size * i : size * (i + 1)]


def _eye(A):
    return np.eye(len(A))


def _itself(A):
    return A


def _normal_matrix(A):
    return A.conj().T @ A


def _given(A, index):
    return index


def _B(A):
    return positive(3, 5, A.dtype)


def _G(A):
    return positive(4, 3, A.dtype)


def _S(A):
    return normal(5, 3, 7, 3, dtype=A.dtype)


def _signs(key):
    return jax.random.rademacher(key, (7, 3))


def _sized(build):
    return lambda A, b: build(A, b, 3)


FAMILIES = {
    "rows": Family(sketches.rows, lambda A, i: _eye(A)[:, [i]]),
    "row_blocks": Family(_sized(sketches.row_blocks), lambda A, i: _block(_eye(A), i)),
    "row_subsets": Family(_sized(sketches.row_subsets), lambda A, C: _eye(A)[:, C], finite=False),
    "coordinates": Family(
        sketches.coordinates, lambda A, i: _eye(A)[:, [i]], _itself, definite=True
    ),
    "coordinate_blocks": Family(
        _sized(sketches.coordinate_blocks), lambda A, i: _block(_eye(A), i), _itself, definite=True
    ),
    "coordinate_subsets": Family(
        _sized(sketches.coordinate_subsets),
        lambda A, C: _eye(A)[:, C],
        _itself,
        definite=True,
        finite=False,
    ),
    "columns": Family(sketches.columns, lambda A, i: A[:, [i]], _normal_matrix),
    "column_blocks": Family(_sized(sketches.column_blocks), _block, _normal_matrix),
    "spectral": Family(
        sketches.spectral,
        lambda A, i: np.linalg.eigh(A)[1][:, [i]],
        _itself,
        definite=True,
        sparse=False,
    ),
    "refinement": Family(
        sketches.refinement, lambda A, _: A, G=lambda A: A @ A @ A, definite=True, sparse=False
    ),
    "gaussian": Family(lambda A, b: sketches.gaussian(A, b, 3, _B(A)), _given, _B, finite=False),
    "gaussian_pd": Family(sketches.gaussian_pd, _given, _itself, definite=True, finite=False),
    "gaussian_ls": Family(sketches.gaussian_ls, lambda A, g: A @ g, _normal_matrix, finite=False),
    "general": Family(
        lambda A, b: sketches.general(A, b, _S(A), _B(A), _G(A)), lambda A, i: _S(A)[i], _B, _G
    ),
    "custom": Family(
        lambda A, b: sketches.custom(A, b, _signs, _B(A), _G(A)), _given, _B, _G, finite=False
    ),
}
