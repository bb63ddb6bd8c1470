"""`solve` and `lstsq`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxals._solve.driver import drive
from jaxals._solve.request import Request
from jaxals._solve.result import Solution
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.progress import Progress
from jaxals.methods._method import Method
from jaxals.sketches import System


@entry
def solve(
    A: Any,
    b: Any,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_steps: int | None = None,
    assume_a: str | None = None,
    method: Method | None = None,
    sketch: Callable[[Any, Any], System] | None = None,
    key: jax.Array | None = None,
    *,
    progress: Progress = False,
) -> Solution:
    """Finds the solution of Ax = b nearest x0.

    With no `rtol` it works to full accuracy. With one, it has converged when a freshly computed
    |b - Ax| is at most max(rtol |b|, atol); for b = 0, rtol is relative to the first residual.
    Either way, an x that is estimated to have no correct digit has not converged. It always stops,
    and a failure is a status, not an exception. It works under `jit` and `vmap`, and its
    derivatives are implicit.

    Args:
        A: An m x n matrix, dense or sparse. A large NumPy array or memmap is read in place. It may
            also be a function from a vector of row numbers to those rows, in NumPy or in JAX, a
            SciPy `LinearOperator`, or a `jaxals.operator`.
        b: A vector of length m, or an m x k matrix of right-hand sides, each judged by itself.
        x0: The start. None is zero.
        rtol: The tolerance relative to |b|. With a `method` or a `sketch`, None is 1e-5.
        atol: The absolute tolerance.
        max_steps: The most steps. None is a generous limit that depends on the size.
        assume_a: "pos" if A is positive definite, which allows a much faster method.
        method: A method to use instead of the automatic choice; SP if only `sketch` is given.
        sketch: A function (A, b) -> system, such as `sketches.rows`, to use likewise. If only
            `method` is given, it is `sketches.rows`, or `sketches.coordinates` with "pos".
        key: A JAX random key. None is key 0, so that results repeat.
        progress: True shows a bar. A function is called with the fraction of the digits gained.
    """
    request = Request(rtol, atol, max_steps, key, method, sketch).checked(assume_a)
    return drive(A, b, x0, request, progress)


@entry
def lstsq(
    A: Any,
    b: Any,
    ridge: float = 0.0,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_steps: int | None = None,
    assume_a: str | None = None,
    method: Method | None = None,
    sketch: Callable[[Any, Any], System] | None = None,
    key: jax.Array | None = None,
    *,
    progress: Progress = False,
) -> Solution:
    """Minimises |Ax - b|^2 + ridge |x|^2. Among several minimisers it finds the one nearest x0.

    With no `rtol`, x is backward stable, as LAPACK's is. With one, it has converged when a freshly
    computed |A'(b - Ax) - ridge x| is at most max(rtol |A'b|, atol). That alone allows an error of
    cond(A)^2 times rtol, so the automatic choice also works for three digits of x.

    The other arguments are those of `solve`. `assume_a` changes nothing here. A given `method`
    runs on `sketches.columns` unless `sketch` says otherwise, and with a ridge the family gets A
    stacked on sqrt(ridge) I; `jaxals.ridge(1 / ridge)` runs on the rows of A itself.
    """
    ridge = checks.scalar("ridge", ridge, "[0, inf)")
    request = Request(rtol, atol, max_steps, key, method, sketch).checked(assume_a, ridge)
    return drive(A, b, x0, request, progress)
