"""What several figures run. They share shapes and step counts, and so compiled code."""

from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxals
from jaxals import problems

T = TypeVar("T")

UPDATES = {"PS": jaxals.ps, "ALS": jaxals.als}
TOLERANCE = 1e-8
ERROR = "relative squared error"
STEPS = np.arange(0, 201, 5)


class Options(NamedTuple):
    """What the command line asked for."""

    quick: bool = False
    data: Path | None = None
    seed: int = 0

    def pick(self, full: T, quick: T) -> T:
        """One value for a full run and another for a quick one."""
        return quick if self.quick else full

    @property
    def key(self) -> jax.Array:
        """The key of all runs."""
        return jax.random.key(self.seed)

    def keys(self, count: int) -> list[jax.Array]:
        """The keys of the first seeds, as `sweep` derives them."""
        return [jax.random.fold_in(self.key, seed) for seed in range(count)]


def unit_penalty(A: Any) -> float:
    """The rho at which rho M is 1 on average over the rows."""
    return A.shape[0] / float((abs(A) ** 2).sum())


def small_problem(options: Options, noise: float = 0.0) -> tuple[np.ndarray, ...]:
    """A, b and x* of a Gaussian 100 x 20 system, scaled so that the mean M and |x*| are 1."""
    A, _, x = problems.gaussian(100, 20, seed=options.seed)
    A, x = A * np.sqrt(unit_penalty(A)), np.asarray(x) / np.linalg.norm(np.asarray(x))
    problem = problems.Problem(A, A @ x, x)
    return A, (problems.noisy(problem, noise, seed=options.seed) if noise else problem).b, x


def relative_error(x_star: Any) -> Any:
    """A record of |x - x*|^2 / |x*|^2. It costs n whatever B is, so it barely adds to a timing."""
    return jax.tree_util.Partial(_error, jnp.asarray(x_star), np.linalg.norm(x_star) ** 2)


def _error(x_star: jax.Array, scale: float, system: Any, state: jaxals.State) -> jax.Array:
    return jnp.sum(jnp.abs(state.x - x_star) ** 2) / scale


def _iterate(system: Any, state: jaxals.State) -> jax.Array:
    return jnp.concatenate([state.x, state.z])


def iterates(method: jaxals.Method, system: Any, keys: list[jax.Array]) -> np.ndarray:
    """(x, z) at `STEPS`, of shape (seeds, records, n + p)."""
    steps, every = int(STEPS[-1]), int(STEPS[1])
    starts = (method.init(system, key) for key in keys)
    return np.array([jaxals.run(method, system, s, steps, every, _iterate)[1] for s in starts])
