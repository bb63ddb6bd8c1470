"""A whole experiment, from drawing its matrices to its records: time a step of one run.

With a system built for each run, the aim is at most 1.5 times the loops and 4 times the scan"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxals
from benchmarks.timing import Cases, Entrant, Rows, race
from jaxals import metrics, problems, sketches

RHO = 0.1
METHODS = {"SP": jaxals.sp(), "PS": jaxals.ps(RHO), "ALS": jaxals.als(RHO)}
SIZES, NOISES = [1, 2, 5, 10], [0.0, 0.001, 0.01, 0.1, 1.0]
SEEDS, STEPS, EVERY = 32, 2000, 20


def problem(seed: int, noise: float) -> problems.Problem:
    return problems.noisy(problems.gaussian(200, 20, seed=seed), noise, seed=seed)


def by_study(shared: bool) -> jax.Array:
    """With `shared`, each problem is drawn once, as in the peers, and each system is built once."""
    once = cache if shared else lambda function: function

    @once
    def data(seed: int, noise: float) -> tuple:
        A, b, x = problem(seed, noise)
        return A, b, metrics.error(x, relative=True)

    @once
    def build(seed: int, size: int, noise: float) -> tuple:
        A, b, error = data(seed, noise)
        return sketches.row_blocks(A, b, size), error

    def setup(seed: int, method: jaxals.Method, size: int, noise: float) -> tuple:
        return method, *build(seed, size, noise)

    grid = {"method": METHODS, "size": SIZES, "noise": NOISES}
    return jaxals.study(setup, jax.random.key(0), STEPS, SEEDS, grid, EVERY).values


@partial(jax.jit, static_argnames="size")
def batch(method: jaxals.Method, size: int, data: problems.Problem, keys: jax.Array) -> jax.Array:
    def one(data: problems.Problem, key: jax.Array) -> jax.Array:
        system, record = sketches.row_blocks(data.A, data.b, size), metrics.error(data.x, True)
        return jaxals.run(method, system, method.init(system, key), STEPS, EVERY, record)[1]

    return jax.vmap(jax.vmap(one), (0, None))(data, keys)


@partial(jax.jit, static_argnames="size")
def scans(d: float, dual: float, size: int, data: problems.Problem, keys: jax.Array) -> jax.Array:
    """Plain JAX, with each (dI + M)^-1 worked out ahead. SP has d = 0, and ALS has dual = 1."""

    def one(data: problems.Problem, key: jax.Array) -> jax.Array:
        blocks, targets = data.A.reshape(-1, size, data.A.shape[1]), data.b.reshape(-1, size)
        inverses = jnp.linalg.inv(d * jnp.eye(size) + blocks @ blocks.mT)

        def step(carry: tuple[jax.Array, jax.Array], i: jax.Array) -> tuple:
            x, z = carry
            u = inverses[i] @ (blocks[i] @ x - targets[i] + dual * d * z)
            return (x - u @ blocks[i], u), None

        def interval(carry: tuple[jax.Array, jax.Array], indices: jax.Array) -> tuple:
            carry = jax.lax.scan(step, carry, indices)[0]
            return carry, jnp.sum((carry[0] - data.x) ** 2) / jnp.sum(data.x**2)

        indices = jax.random.randint(key, (STEPS // EVERY, EVERY), 0, len(blocks))
        return jax.lax.scan(interval, (jnp.zeros_like(data.x), jnp.zeros(size)), indices)[1]

    return jax.vmap(jax.vmap(one), (0, None))(data, keys)


def drawn() -> tuple[problems.Problem, jax.Array]:
    """Every problem, stacked by noise and seed, and each seed's key."""
    each = [[problem(seed, noise) for seed in range(SEEDS)] for noise in NOISES]
    data = problems.Problem(*(np.array([[p[k] for p in row] for row in each]) for k in range(3)))
    return data, jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(SEEDS))


def by_run() -> np.ndarray:
    given = drawn()
    return np.array([[batch(m, size, *given) for size in SIZES] for m in METHODS.values()])


def by_scan() -> np.ndarray:
    given, forms = drawn(), [(0.0, 0.0), (1 / RHO, 0.0), (1 / RHO, 1.0)]
    return np.array([[scans(*form, size, *given) for size in SIZES] for form in forms])


def factorial(shared: bool) -> Rows:
    work = len(METHODS) * len(SIZES) * len(NOISES) * SEEDS * STEPS
    exact, similar = by_run(), by_scan()  # or compiling would make them too slow to time twice
    peers = {
        "vmap loops of jaxals.run": Entrant(by_run, work),
        "a scan in plain JAX": Entrant(by_scan, work),
    }
    rows = race(Entrant(partial(by_study, shared), work), peers, rounds=3)
    np.testing.assert_allclose(by_study(shared), exact, rtol=1e-6, atol=1e-18)
    # The scan draws other blocks, so only the levels at which the noisy runs settle agree.
    levels = (errors[:, :, 1:, :, -10:].mean(axis=(-2, -1)) for errors in (similar, exact))
    np.testing.assert_allclose(*levels, rtol=0.2)
    return rows


def cases() -> Cases:
    name = "3 methods x 4 block sizes x 5 noise levels x 32 matrices"
    yield f"{name}, a system built for each run", partial(factorial, False)
    yield f"{name}, systems cached", partial(factorial, True)
