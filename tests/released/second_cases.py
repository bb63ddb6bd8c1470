"""The calls whose results are kept in `files/28c0ae5`. They use only what that release offers."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxals
from jaxals import methods, metrics, nonlinear, problems, sampling, sketches
from tests.core.reference import KEY, normal, positive
from tests.released.cases import Backwards

STEPS = 40
LONG, SHORT, B = normal(1, 7, 70), normal(1, 7, 5), normal(8, 7)
THIN = scipy.sparse.coo_array(np.pad(np.where(abs(SHORT) > 0.4, SHORT, 0), ((0, 0), (0, 395))))


class Damped(methods.Update):
    beta: float = 0.5

    def init(self, system, x):
        return {"seen": jnp.zeros((system.q, system.p))}

    def step(self, sketch, state):
        r = sketch.residual(state.x)
        u = sketch.solve(r + 0.1 * sketch.entry(state.memory["seen"]), self.beta * state.z)
        seen = state.memory["seen"].at[sketch.index].set(r)
        return state.replace(x=sketch.move(state.x, u), z=u, memory={"seen": seen})


class Halved(sketches.System):
    p, q = 1, 7

    def residual(self, i, x):
        return (self.A.to_dense()[i] @ x - self.b[i])[None]

    def gram(self, i):
        return 2 * jnp.sum(self.A.to_dense()[i] ** 2).reshape(1, 1)

    def move(self, i, x, u):
        return x - u[0] * self.A.to_dense()[i]


def thin(entries, b):
    return sketches.rows(BCOO((entries, np.stack(THIN.coords, 1)), shape=THIN.shape), b)


def fit(data, b, size=3):
    return nonlinear.equations(lambda x, row: jnp.tanh(row[0] @ x) - row[1] / 4, (data, b), 5, size)


def coordinates(A, b):
    return sketches.coordinates((A + A.T) / 2, b)


# A method from its rho, a family, and the entries of its A.
RUNS = {
    "long rows": (lambda rho: jaxals.als(rho / 70, 1.02), sketches.rows, LONG),
    "coordinates": (lambda rho: jaxals.als(rho, relaxation=1.2), coordinates, positive(1, 7)),
    "momentum": (lambda rho: jaxals.als(rho, momentum=0.3, average=9), thin, THIN.data),
    "bounds": (lambda rho: jaxals.ps(rho, bounds=(-0.2, 0.4)), thin, THIN.data),
    "nesterov": (lambda rho: methods.nesterov(0.01, 7, rho), thin, THIN.data),
    "point_saga": (methods.point_saga, sketches.columns, SHORT),
    # After a row that is drawn twice running, rounding decides whether this one starts afresh.
    "conjugate": (
        lambda rho: methods.conjugate(2, rho, 1.0, sampling.cyclic()),
        sketches.rows,
        SHORT,
    ),
    "sparse": (lambda rho: methods.sparse(0.01, rho), sketches.rows, LONG),
    "greedy": (lambda rho: jaxals.als(rho, sampler=sampling.greedy()), sketches.rows, SHORT),
    "own update": (lambda rho: methods.from_update(Damped(), rho), sketches.rows, SHORT),
    "nonlinear": (jaxals.als, fit, SHORT),
}


def course_and_gradients(name):
    """x after every 20 steps, and the gradients of a sum over those in rho, b and A."""
    build, family, entries = RUNS[name]

    def loss(rho, b, entries):
        method, system = build(rho), family(entries, b)
        first = method.init(system, KEY)
        xs = jaxals.run(method, system, first, STEPS, 20, lambda _, state: state.x[:5])[1]
        return jnp.sin(xs).sum(), xs

    slopes, xs = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(0.7, B, entries)
    return np.concatenate([np.ravel(leaf) for leaf in (xs, *slopes)])


def _sweep(method, system, **changes):
    usual = {"key": KEY, "steps": 8, "seeds": 2, "grid": {"rho": [0.5, 1.0]}, "every": 2}
    usual |= {"record": metrics.error(np.ones(system.A.shape[1])), "memory": 1}
    return {"method": method, "system": system} | usual | changes


def _largest(system, state):
    return {"top": state.x.max(), "z": state.z}


# The arguments of each sweep, and the fraction at which it was stopped.
SWEEPS = {
    "rows": (lambda: _sweep(jaxals.als(c=1.1), sketches.rows(SHORT, B), until=5.0), 0.3),
    "point_saga": (lambda: _sweep(methods.point_saga(), thin(THIN.data, B), grid=None), 0.6),
    "nesterov": (
        lambda: _sweep(methods.nesterov(0.01, 7), sketches.columns(SHORT, B), keep="moments"),
        0.4,
    ),
    "own parts": (
        lambda: _sweep(
            methods.from_update(Damped(), lambda k: 1 + 0.5 * k, sampler=Backwards(2)),
            Halved.create(SHORT, B),
            grid={"beta": [0.0, 0.5]},
            record=_largest,
        ),
        0.4,
    ),
    "nonlinear": (lambda: _sweep(jaxals.ps(), fit(SHORT, B), record=_largest), 0.4),
}


def _setup(seed, method, size):
    A, b, x = problems.gaussian(12, 4, seed=seed)
    return method, sketches.row_blocks(A, b, size), lambda _, state: jnp.sum((state.x - x) ** 2)


def study(**changes):
    grid = {"method": [jaxals.als(), methods.from_update(Damped())], "size": [1]}
    return jaxals.study(_setup, KEY, 8, 2, grid, 2, memory=1, **changes)
