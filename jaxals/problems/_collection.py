"""Matrices of the SuiteSparse Matrix Collection that follow from a definition."""

import itertools
import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from jaxals._tools.checks import integer
from jaxals.problems._arguments import Seed, require_memory
from jaxals.problems._problem import Problem, planted


def trefethen(n: int, *, seed: Seed = 0, dtype: DTypeLike | None = None) -> Problem:
    """`Trefethen_n`: sparse, n x n and positive definite.

    A_ii is the i-th prime, and A_ij = 1 if |i - j| is one of 1, 2, 4, 8, ...
    """
    n = integer("n", n)
    require_memory(f"n = {n}", entries=2 * n * n.bit_length())
    offsets = [sign * 2**power for power in range((n - 1).bit_length()) for sign in (-1, 1)]
    diagonals = [_primes(n), *(np.ones(n - abs(offset)) for offset in offsets)]
    A = sparse.diags_array(diagonals, offsets=[0, *offsets], shape=(n, n), dtype=float)
    return planted(A, seed=seed, dtype=dtype)


def bibd(v: int, k: int, *, seed: Seed = 0, dtype: DTypeLike | None = None) -> Problem:
    """`bibd_v_k`: sparse, C(v, 2) x C(v, k), with 2 <= k <= v.

    A_ij = 1 if the i-th pair of v items is part of their j-th subset of size k. Pairs and subsets
    are counted lexicographically.
    """
    v, k = integer("v", v, least=2), integer("k", k, least=2)
    if k > v:
        raise ValueError(f"k must be at most v = {v}, found {k}.")
    # Past 64 the count is beyond any memory, and computing it exactly can take minutes.
    m, n = math.comb(v, 2), math.comb(v, min(k, v - k, 64))
    require_memory(f"v = {v}, k = {k}", entries=n * math.comb(k, 2))
    members = itertools.chain.from_iterable(itertools.combinations(range(v), k))
    subsets = np.fromiter(members, np.int64, n * k).reshape(n, k)
    i, j = (subsets[:, member] for member in np.triu_indices(k, 1))
    rows = i * (2 * v - i - 1) // 2 + j - i - 1
    starts = np.arange(n + 1) * rows.shape[1]
    A = sparse.csc_array((np.ones(rows.size), rows.ravel(), starts), shape=(m, n))
    return planted(A, seed=seed, dtype=dtype)


def chessboard(k: int, *, seed: Seed = 0, dtype: DTypeLike | None = None) -> Problem:
    """`chk-k-b1`: sparse, k^2 (k - 1)^2 / 2 x k^2, with k >= 2.

    Each way to put two rooks on a k x k board, neither attacking the other, gives a row with -1
    at one's square and 1 at the other's. The singular values are those of the collection's
    matrix; the order and signs of the rows may differ.
    """
    k = integer("k", k, least=2)
    require_memory(f"k = {k}", entries=k**4)
    squares = np.column_stack(np.triu_indices(k * k, 1))
    edges = squares[np.diff(squares // k).all(axis=1) & np.diff(squares % k).all(axis=1)]
    m = len(edges)
    A = sparse.csr_array(
        (np.tile([-1.0, 1.0], m), edges.ravel(), 2 * np.arange(m + 1)), shape=(m, k * k)
    )
    return planted(A, seed=seed, dtype=dtype)


def _primes(count: int) -> np.ndarray:
    # Rosser's bound on the count-th prime holds from the sixth on.
    n = max(count, 6)
    bound = int(n * math.log(n * math.log(n)))
    prime = np.ones(bound + 1, bool)
    prime[:2] = False
    for factor in range(2, math.isqrt(bound) + 1):
        if prime[factor]:
            prime[factor * factor :: factor] = False
    return np.flatnonzero(prime)[:count]
