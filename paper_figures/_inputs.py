"""What several figures start from: the options, the problems and the records."""

import sys
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxals
from jaxals import io, problems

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
    cache: bool = False

    def pick(self, full: T, quick: T) -> T:
        """One value for a full run and another for a quick one."""
        return quick if self.quick else full

    @property
    def key(self) -> jax.Array:
        """The key of all runs."""
        return jax.random.key(self.seed)


def unit_penalty(A: Any) -> float:
    """The rho at which rho M is 1 on average over the rows."""
    return A.shape[0] / float((abs(A) ** 2).sum())


def small_problem(options: Options, noise: float = 0.0) -> tuple[np.ndarray, ...]:
    """A, b and x* of a Gaussian 100 x 20 system, scaled so that the mean M and |x*| are 1."""
    A, _, x = problems.gaussian(100, 20, seed=options.seed)
    A, x = A * np.sqrt(unit_penalty(A)), np.asarray(x) / np.linalg.norm(np.asarray(x))
    problem = problems.Problem(A, A @ x, x)
    return A, (problems.noisy(problem, noise, seed=options.seed) if noise else problem).b, x


def iterate(system: jaxals.sketches.System, state: jaxals.State) -> jax.Array:
    """A record of x and z, as one vector."""
    return jnp.concatenate([state.x, state.z])


def matrices(folder: Path) -> dict[str, Any]:
    """Every matrix in a folder, apart from right-hand sides. What cannot be used is reported."""
    found = {}
    for path in sorted(folder.iterdir(), key=lambda path: path.name.lower()):
        name = Path(path.name.removesuffix(".gz")).stem
        if not path.is_file() or name.startswith(".") or name.endswith("_b"):
            continue
        try:
            A = sparse.csr_array(io.load(path, find_rhs=False)[0])
            if not A.count_nonzero() or not np.isfinite(A.data).all():
                raise ValueError("its entries must be finite, and not all zero")
        except (ValueError, OSError) as error:
            print(f"skipping {path.name}: {error}", file=sys.stderr)
        else:
            found[path.name if name in found else name] = A
    if not found:
        print(f"{folder} holds no matrix; drawing only the built-in ones", file=sys.stderr)
    return found
