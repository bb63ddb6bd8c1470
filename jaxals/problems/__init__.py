"""Test problems, each a `Problem(A, b, x)` of NumPy arrays.

A generator draws from its keyword `seed`, computes in float64 and casts to its keyword `dtype`,
by default JAX's current default float. With a JAX key as its seed, a dense one gives JAX arrays
and works under `jit` and `vmap`.
"""

from jaxals.problems._collection import bibd, chessboard, trefethen
from jaxals.problems._kernel import kernel
from jaxals.problems._named import NAMES, named
from jaxals.problems._problem import Problem, noisy, planted
from jaxals.problems._random import coherent, gaussian, positive_definite, spectrum
from jaxals.problems._tomography import phantom, tomography

__all__ = [
    "NAMES",
    "Problem",
    "bibd",
    "chessboard",
    "coherent",
    "gaussian",
    "kernel",
    "named",
    "noisy",
    "phantom",
    "planted",
    "positive_definite",
    "spectrum",
    "tomography",
    "trefethen",
]
