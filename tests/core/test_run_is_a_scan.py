"""No code of a user's can make `run`, `sweep` or a gradient differ from a scan of `step`."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import methods, sampling, sketches
from tests.core.reference import KEY, close, finish, normal, scanned, stepped

B = normal(1, 9)
LONG = sketches.rows(normal(0, 9, 260) / 16, B)
THIN = sketches.rows(scipy.sparse.csr_array(np.pad(normal(0, 9, 3), ((0, 0), (0, 1500)))), B)
SMALL = sketches.rows(normal(0, 9, 4), B)
FIRST = jax.random.fold_in(KEY, 0)  # the key of a sweep's first seed


# A number by which an update scales u, from (the sketch, the state, its second vector).
FACTORS = {
    "one": lambda k, s, g: 1.0,
    "z": lambda k, s, g: 1 / (1 + s.z[0] ** 2),
    "count": lambda k, s, g: 1 + jnp.cos(s.count * 1.0) / 3,
    "index": lambda k, s, g: (2.0 + k.index) / 7,
    "size": lambda k, s, g: 100 / (100 + np.size(s.x)),
    "is an array": lambda k, s, g: 0.5 + isinstance(s.x, jax.Array) / 4 + hasattr(s.x, "T") / 8,
    "second residual": lambda k, s, g: jnp.cos(k.residual(k.move(s.x, s.z))[0]),
    "nonzeros": lambda k, s, g: 1 / (1 + jnp.sum(s.x != 0)),
    "entry": lambda k, s, g: jnp.cos(s.x[0] + g[1]),
    "in a loop": lambda k, s, g: jnp.cos(jax.lax.map(k.residual, jnp.ones((2, len(s.x)))).sum()),
    "derivative": lambda k, s, g: jnp.cos(jax.jvp(k.residual, (s.x,), (g,))[1][0]),
    "passed on": lambda k, s, g: jax.jit(lambda k: jnp.cos(k.d))(k),
}
# What it does to its second vector, from (the vector, a number, the state).
CHANGES = {
    "scaled": lambda g, t, s: t * g,
    "negated": lambda g, t, s: -g / (2 + s.count % 3),
    "by z": lambda g, t, s: jnp.tanh(s.z) * g,
    "rolled": lambda g, t, s: t * jnp.roll(g, 1),
    "weighted": lambda g, t, s: np.linspace(0, 1, len(g)) * g,
    "with x": lambda g, t, s: t * (g - s.x) / 4,
}


class Drawn(methods.Update):
    t: float
    factor: str = dataclasses.field(metadata={"static": True})
    change: str | None = dataclasses.field(metadata={"static": True})

    def init(self, system, x):
        return {"g": jnp.zeros_like(x), "sum": jnp.zeros(())} if self.change else {}

    def step(self, sketch, state):
        g = state.memory.get("g", state.x)
        u = sketch.solve(sketch.residual(state.x), self.t * state.z)
        u = u * FACTORS[self.factor](sketch, state, g)
        if not self.change:
            return state.replace(x=sketch.move(state.x, u), z=u)
        total = state.memory["sum"] + u[0]
        memory = {"g": sketch.move(CHANGES[self.change](g, self.t, state), u), "sum": total}
        return state.replace(x=sketch.move(state.x + g / (9 + total**2), u), z=u, memory=memory)


SHORT = {"one", "z", "count", "index", "size", "is an array", "second residual"}


@pytest.mark.parametrize("factor", FACTORS)
def test_a_shortcut_is_taken_just_where_it_is_sound(factor):
    found = jaxals.explain(methods.from_update(Drawn(0.5, factor, None)), LONG)
    assert found.grid == ("side_by_side" if factor in SHORT else "vmap")
    for change in CHANGES if factor == "one" else ["scaled"]:
        lazy = factor in SHORT and change in ("scaled", "negated", "by z")
        method = methods.from_update(Drawn(0.5, factor, change))
        assert jaxals.explain(method, THIN).run == ("lazy" if lazy else "planned")


@pytest.mark.parametrize("seed", range(8))
def test_random_updates(seed, request):
    if seed < 2:
        request.getfixturevalue("optimised")
    generator = np.random.default_rng(seed)
    factor = str(generator.choice(list(FACTORS)))
    change, system = (str(generator.choice(list(CHANGES))), THIN) if seed % 2 else (None, LONG)

    def method(t):
        return methods.from_update(Drawn(t, factor, change), 0.7, 1.02)

    def with_slope(last):
        return jax.jit(jax.grad(lambda t: (jnp.sin(last(t).x).sum(), last(t).x), has_aux=True))(0.4)

    slope, x = with_slope(lambda t: scanned(method(t), system, 21, FIRST))
    jax.tree.map(close, with_slope(lambda t: finish(method(t), system, 21, key=FIRST)), (slope, x))
    close(finish(method(0.4), system, 21, key=FIRST).x, x)
    close(jaxals.sweep(method(0.0), system, KEY, 21, grid={"t": [0.1, 0.4]}).final.x[1, 0], x)


@pytest.mark.parametrize("factor", ["nonzeros", "size"])
def test_an_update_that_asks_about_x(factor):
    method = methods.from_update(Drawn(0.5, factor, None))
    close(finish(method, LONG, 21, key=FIRST).x, scanned(method, LONG, 21, FIRST).x)


def test_a_family_whose_residual_comes_from_a_mixin():
    class Saturating:
        def residual(self, sketch, x):
            return jnp.tanh(super().residual(sketch, x))

    class Mixed(Saturating, type(LONG)):
        pass

    system = Mixed.create(LONG.A, B, size=1, fresh=False)
    for method in (jaxals.als(), jaxals.als(sampler=sampling.greedy())):
        assert jaxals.explain(method, system).run == "planned"
        close(finish(method, system, 21, key=FIRST).x, scanned(method, system, 21, FIRST).x)
    assert not system.is_linear and Mixed.all_residuals is sketches.System.all_residuals


class Calling(methods.Update):
    scale: object

    def step(self, sketch, state):
        return state.replace(
            x=sketch.move(state.x, self.scale(sketch.solve(sketch.residual(state.x))))
        )


def defined_inside(t):
    class Scaled(methods.Update):
        def step(self, sketch, state):
            return state.replace(x=sketch.move(state.x, t * sketch.solve(sketch.residual(state.x))))

    return Scaled()


@pytest.mark.parametrize("update", [defined_inside, lambda t: Calling(lambda u: t * u)])
def test_the_gradient_reaches_what_an_update_closes_over(update):
    def loss(t):
        return finish(methods.from_update(update(t)), LONG, 21).x.sum()

    wanted = jax.grad(lambda t: finish(jaxals.ps(relaxation=t), LONG, 21).x.sum())(0.8)
    close([jax.grad(loss)(0.8), jax.jit(jax.grad(loss))(0.8)], [wanted, wanted])


def test_a_variable_that_is_bound_anew_is_read_anew():
    def record(system, state):
        return jnp.sum((state.x - target) ** 2)

    def schedule(count):
        return rho + 0.0 * count

    class Scaled(methods.Update):
        def step(self, sketch, state):
            return state.replace(
                x=sketch.move(state.x, omega * sketch.solve(sketch.residual(state.x)))
            )

    for target, rho, omega in ((np.zeros(4), 0.5, 1.0), (np.ones(4), 2.0, 0.5)):
        wanted = finish(jaxals.ps(rho, relaxation=omega), SMALL, 3, key=FIRST).x
        method = methods.from_update(Scaled(), schedule)
        state, errors = jaxals.run(method, SMALL, method.init(SMALL, FIRST), 3, 3, record)
        swept = jaxals.sweep(method, SMALL, KEY, 3, every=3, record=record).values
        close([errors[1], swept[0, 1]], [np.sum((wanted - target) ** 2)] * 2)
        close([state.x, scanned(method, SMALL, 3, FIRST).x], [wanted] * 2)
        states, _ = stepped(jaxals.ps(schedule), SMALL, 1)
        close([each.rho for each in states], [rho, rho])


def test_a_float_field_has_double_precision():
    class Indexed(methods.Update):
        t: float = 0.1

        def step(self, sketch, state):
            return state.replace(z=state.z + (self.t + sketch.index / 4))

    method = methods.from_update(Indexed(), sampler=sampling.cyclic())
    swept = jaxals.sweep(method, SMALL, KEY, 3, grid={"t": [0.1]}).final.z[0, 0]
    close([finish(method, SMALL, 3).z, swept], [[0.3 + 3 / 4]] * 2, 1e-15)


@pytest.mark.parametrize("dtype", [np.int32, bool])
def test_an_entry_keeps_its_type(dtype):
    class Counting(methods.Update):
        def init(self, system, x):
            return {"seen": jnp.zeros(9, dtype)}

        def step(self, sketch, state):
            seen = state.memory["seen"]
            more = sketch.entry(seen) + jnp.ones((), dtype)
            return state.replace(memory={"seen": seen.at[sketch.index].set(more)})

    seen = finish(methods.from_update(Counting(), sampler=sampling.cyclic()), SMALL, 11).memory[
        "seen"
    ]
    assert seen.dtype == dtype and seen.tolist() == np.array([2, 2] + [1] * 7, dtype).tolist()


def test_a_state_that_is_one_array():
    class Halving(NamedTuple):
        t: float

        def init(self, system, key):
            return jnp.ones(4)

        def step(self, system, state):
            return self.t * state, None

    found = jaxals.sweep(Halving(0.5), SMALL, KEY, 3, 2, {"t": [0.5, 2.0]}).final
    close(found[:, 1, 0], [1 / 8, 8])


def test_a_draw_that_is_a_python_number():
    class Farthest(sampling.Sampler):
        def draw(self, system, tick):
            return 0

        def choose(self, system, drawn, scores):
            return jnp.argmax(scores.losses()) + drawn

    close(*(finish(jaxals.sp(rule), SMALL, 5).x for rule in (Farthest(), sampling.greedy())))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_export_takes_the_form_that_suits_its_platform(platform):
    def text(function):
        return jax.export.export(jax.jit(function), platforms=[platform])(KEY).mlir_module()

    sweep = functools.partial(jaxals.sweep, jaxals.ps(), LONG, steps=3, seeds=7)
    # A batched loop carries all 7 iterates; the CPU's takes them one by one.
    batched = "(tensor<7x260xf64>, tensor<7x260xf64>)" in text(lambda key: sweep(key).final.x)
    assert batched == (platform == "cuda")
    assert platform == "cpu" or "scatter" in text(
        lambda key: finish(jaxals.ps(), THIN, 3, key=key).x
    )
