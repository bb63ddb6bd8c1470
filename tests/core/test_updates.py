"""A user's update, or a user's whole method, is as good as a built-in one."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import io, methods, metrics, sampling, sketches, theory
from tests.core.reference import FAMILIES, KEY, close, finish, normal, path, stepped, x_of
from tests.core.test_contract import samplers
from tests.core.updates import (
    FACTORIES,
    Damped,
    Extrapolated,
    Landweber,
    by_hand,
    shrunk,
)

A, B, SOLUTION = FAMILIES["rows"].data()
CYCLIC = sampling.cyclic()


def _contracts():
    """Each family with the update that asks most of it, and with another, under rules in turn."""
    others, rules = itertools.cycle(FACTORIES), itertools.cycle(samplers(2))
    for name, family in FAMILIES.items():
        unfit = ("extrapolated", None if family.finite else "ridge")
        for update in ("extrapolated", next(each for each in others if each not in unfit)):
            yield update, name, next(rules) if family.finite else "uniform"


@pytest.mark.parametrize(("update", "name", "rule"), list(_contracts()))
def test_the_contract_under_jit_vmap_and_grad(update, name, rule):
    family = FAMILIES[name]
    A = family.data()[0]
    b, weights = normal(8, len(A)), normal(9, 5)
    system = family.build(A, b)
    sampler = samplers(system.q)[rule]

    def loss(rho, omega):
        x = finish(FACTORIES[update](rho, 1.1, sampler, relaxation=omega), system, 4).x
        return x @ weights, x

    both = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (0, None)))
    slopes, x = jax.tree.map(lambda leaf: leaf[1], both(np.array([2.0, 0.7]), 0.9))

    with jax.disable_jit():
        infos = stepped(FACTORIES[update](0.7, 1.1, sampler, relaxation=0.9), system, 4)[1]
    S = [family.S(A, np.asarray(info.index)[()]) for info in infos]
    labels = [np.asarray(info.index).tobytes() for info in infos]
    G = np.eye(system.p) if family.G is None else family.G(A)

    def wanted(rho, omega):
        return by_hand(update, A, b, family.B(A), G, S, labels, rho, 1.1, omega)

    # Gaussian sketches are drawn in single precision, which each compiled program rounds anew.
    rounding = 1e-6 if "gaussian" in name else 0
    close(x, wanted(0.7, 0.9), 1e-10 + rounding)
    for slope, (rho, omega) in zip(slopes, 1e-5 * np.eye(2), strict=True):
        change = wanted(0.7 + rho, 0.9 + omega) - wanted(0.7 - rho, 0.9 - omega)
        close(slope, change @ weights / 2e-5, 1e-7 + rounding)


@pytest.mark.parametrize(
    ("update", "name", "options"),
    [
        ("extrapolated", "columns", {"momentum": 0.2, "average": 0}),
        ("twice", "columns", {"momentum": 0.2}),
        ("extrapolated", "sparse", {"bounds": (-0.2, 0.3)}),
        ("twice", "sparse", {"bounds": (-0.2, 0.3)}),
        ("damped", "sparse", {"bounds": (-0.2, 0.3), "momentum": 0.2}),
    ],
)
def test_options_apply_to_any_update(update, name, options):
    thin = np.where(abs(A) > 0.4, A, 0)
    family, q = (FAMILIES["columns"], 5) if name == "columns" else (FAMILIES["rows"], 7)
    system = family.build(scipy.sparse.csr_array(thin), B)
    state = finish(FACTORIES[update](0.7, 1.0, CYCLIC, relaxation=0.8, **options), system, 16)

    def wanted(steps):
        S, more = [family.S(thin, k % q) for k in range(steps)], options.get
        given = range(steps), 0.7, 1.0, 0.8, more("momentum", 0), more("bounds")
        return by_hand(update, thin, B, family.B(thin), np.eye(1), S, *given)

    close(state.x, wanted(16))
    if "average" in options:
        close(state.x_mean, np.mean([wanted(k) for k in range(16)], axis=0))


def test_the_second_iteration_of_extended_goes_on_under_any_update():
    b = normal(8, 7)
    state = finish(methods.from_update(Extrapolated(), np.inf), sketches.extended(A, b), 4096)
    close(state.x, np.linalg.lstsq(A, b)[0], 1e-8)


@pytest.mark.parametrize("build", [sketches.rows, sketches.inequalities, sketches.columns])
def test_als_in_the_protocol_is_als_on_zero_lines_under_a_greedy_rule(build):
    holed = A.copy()
    holed[2], holed[:, 1] = 0, 0
    system = build(holed, normal(8, 7))
    for rule in (CYCLIC, sampling.greedy()):
        own = methods.from_update(Damped(1), 0.7, sampler=rule)
        close(path(own, system, 16), path(jaxals.als(0.7, sampler=rule), system, 16))


def test_fields_of_an_update_are_swept_by_name_also_in_single_precision():
    system = sketches.rows(np.float32(A), np.float32(B))
    grid = {"beta": [0, 0.5, 1], "rho": [0.7, 2.0]}
    result = jaxals.sweep(methods.from_update(Damped()), system, KEY, 16, 2, grid, 16, x_of)
    assert result.values.dtype == np.float32 and "update.beta" not in result.settings
    for place, method in ((0, jaxals.ps(2.0)), (2, jaxals.als(2.0))):
        single = finish(method, system, 16, key=jax.random.fold_in(KEY, 1))
        close(result.values[place, 1, 1, 1], single.x, 1e-5)


class Strided(sampling.Sampler):
    stride: int = 1

    def draw(self, system, tick):
        return (self.stride * tick.count % system.q).astype(jnp.int32)


@pytest.mark.parametrize(
    ("rule", "name", "values"),
    [
        (Strided, "stride", [1, 2, 3, 4]),
        (sampling.quantile, "level", [0.3, 0.9]),
        (sampling.weighted, "weights", 1.0 + 9 * np.eye(7)[:2]),
    ],
)
def test_fields_of_a_sampler_are_swept_by_name(rule, name, values):
    system = sketches.rows(A, B)
    result = jaxals.sweep(
        jaxals.als(sampler=rule(values[0])), system, KEY, 8, 1, {name: values}, 8, x_of
    )
    single = finish(jaxals.als(sampler=rule(values[1])), system, 8, key=jax.random.fold_in(KEY, 0))
    close(result.values[1, 0, 1], single.x)
    assert len(io.table(result)[name]) == 2 * len(values)


class Shifted(methods.Update):
    c: float = -3
    scales: jax.Array = dataclasses.field(default_factory=lambda: np.ones(2))
    most: float = dataclasses.field(default=0.0, metadata={"range": "(-inf, 1]"})

    def step(self, sketch, state):
        return state


def test_tune_keeps_each_field_in_its_range():
    def loss(method, key):
        own = method.update
        return (own.c - 20) ** 2 + jnp.sum((own.scales - np.array([-1, 2])) ** 2) - own.most

    start = methods.from_update(Shifted())
    found, _ = jaxals.tune(loss, start, KEY, ("update.c", "scales", "most"), steps=300, batch=1)
    close([found.update.c, *found.update.scales], [20, -1, 2], 0.01)
    assert 0.99 < found.update.most <= 1 and found.c == 1
    with pytest.raises(ValueError, match=r"ambiguous; write 'method\.c' or 'update\.c'"):
        jaxals.tune(loss, start, KEY, "c")


def test_tune_learns_through_the_steps_what_a_sweep_finds():
    system, start = (
        sketches.rows(A, B + normal(8, 7)),
        methods.from_update(Damped(), 0.3, 1, CYCLIC),
    )
    error, betas = metrics.error(SOLUTION), np.linspace(0, 1, 41)
    swept = jaxals.sweep(start, system, KEY, 8, 1, {"beta": betas}, 8, error).values[:, 0, 1]
    found, _ = jaxals.tune(lambda m, _: error(system, finish(m, system, 8)), start, KEY, "beta")
    assert abs(found.update.beta - betas[swept.argmin()]) < 0.025


@pytest.mark.parametrize(
    "method", [methods.from_update(Extrapolated()), shrunk(1.0), Landweber(0.1)], ids=type
)
def test_solve_takes_any_method(method):
    solution = jaxals.solve(A, B, rtol=1e-10, method=method)
    assert solution.converged
    close(solution.x, SOLUTION, 1e-8)


def test_a_saved_state_of_an_update_continues(tmp_path):
    method, system = methods.from_update(Extrapolated(0.2)), sketches.columns(A, B)
    io.save(tmp_path / "s.npz", finish(method, system, 4), method=method)
    settings = io.describe(tmp_path / "s.npz")["settings"]
    assert (settings["method"], settings["update.gamma"]) == ("extrapolated", 0.2)
    state, _ = jaxals.run(method, system, io.restore(tmp_path / "s.npz"), 4)
    close(state.x, stepped(method, system, 8)[0][-1].x)


@pytest.mark.parametrize(("make", "name"), [(shrunk, "factor"), (Landweber, "rate")])
def test_a_method_with_its_own_step_is_run_as_written(make, name):
    system, key = sketches.rows(A, B), jax.random.fold_in(KEY, 1)

    def wanted(value):
        states = [make(value).init(system, key)]
        for _ in range(7):
            states.append(make(value).step(system, states[-1])[0])
        return np.array([state.x for state in states])

    def last(method):
        return jaxals.run(method, system, method.init(system, key), 7)[0].x[0]

    state, xs = jaxals.run(make(0.05), system, make(0.05).init(system, key), 7, 3, x_of)
    close(xs, wanted(0.05)[::3])
    close(state.x, wanted(0.05)[-1])
    result = jaxals.sweep(make(0.5), system, KEY, 7, 2, {name: [0.1, 0.05]}, record=x_of)
    close(result.values[1, 1], wanted(0.05))
    slope = (wanted(0.05 + 1e-6) - wanted(0.05 - 1e-6))[-1, 0] / 2e-6
    close(jax.grad(lambda value: last(make(value)))(0.05), slope, 1e-7)
    target = wanted(0.05)[-1, 0]
    found, _ = jaxals.tune(lambda m, _: (last(m) - target) ** 2, make(0.04), KEY, name, batch=1)
    close(getattr(found, name), 0.05, 1e-3)
    with pytest.raises(ValueError, match="with its own init or step"):
        theory.expected_error(make(0.05), system, 3)


def test_the_theory_says_that_it_cannot_treat_an_update():
    with pytest.raises(ValueError, match="update other than the paper's"):
        theory.constants(methods.from_update(Damped()), sketches.rows(A, B))


def test_the_name_of_a_built_in_method_still_chooses_its_update():
    system, renamed = sketches.rows(A, B), dataclasses.replace(jaxals.als(0.7), name="ps")
    close(path(renamed, system, 8), path(jaxals.ps(0.7), system, 8), 0)
    assert jaxals.als().replace(update=Damped()).name == "damped"


def faulty(step, memory=None, **options):
    class Faulty(methods.Update):
        def init(self, system, x):
            return {} if memory is None else memory

        def step(self, sketch, state):
            return step(sketch, state)

    return finish(methods.from_update(Faulty(), **options), sketches.rows(A, B), 2)


class Labelled(Damped):
    label: str = "mine"


def swept(method, **grid):
    return jaxals.sweep(method, sketches.rows(A, B), KEY, 1, grid=grid)


MISTAKES = {
    "must return the state": lambda: faulty(lambda sketch, state: state.x),
    r"z from Faulty.step must have shape \(1,\)": lambda: faulty(lambda _, s: s.replace(z=s.x)),
    r"x in an update's step must have shape \(5,\)": lambda: faulty(lambda _, s: s.replace(x=s.z)),
    r"r in an update's step must have shape": lambda: faulty(lambda k, s: k.solve(s.x)),
    "cannot hold this complex": lambda: faulty(lambda _, s: s.replace(x=1j * s.x)),
    "cannot hold this float": lambda: faulty(lambda _, s: s.replace(memory={"k": 0.5}), {"k": 0}),
    "adds 'v' to the memory": lambda: faulty(lambda _, s: s.replace(memory={"v": s.x})),
    "init must return a dict": lambda: faulty(None, np.ones(2)),
    "has 'velocity', which this run needs": lambda: faulty(None, {"velocity": 0.0}, momentum=0.5),
    "must be an instance of a subclass": lambda: methods.from_update(Damped),
    "make a method of it": lambda: swept(Damped()),
    r"beta must lie in \[0, 1\], got 2": lambda: methods.from_update(Damped(2)),
    r"beta must lie in \[0, 1\], got -1": lambda: swept(methods.from_update(Damped()), beta=[-1]),
    "label of Labelled.*static": lambda: methods.from_update(Labelled()),
    "'tau', which is static": lambda: swept(jaxals.sp(sampling.greedy(2)), tau=[1, 2]),
    "stride must hold integers": lambda: swept(jaxals.sp(Strided()), stride=[1.5]),
    "stride is an integer": lambda: jaxals.tune(max, jaxals.sp(Strided()), KEY, "stride"),
    "must be a pytree": lambda: swept(type("Plain", (), {"init": max, "step": max})()),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_an_update_is_told_that_it_cannot_change_rho():
    with pytest.warns(UserWarning, match=r"change to state\.rho is ignored"):
        assert faulty(lambda sketch, state: state.replace(rho=2 * state.rho)).rho == 1


def test_a_whole_method_may_require_its_start():
    class Started(Landweber):
        def init(self, system, key, x0):
            return super().init(system, key)._replace(x=x0)

    method, system = Started(0.0), sketches.rows(A, B)
    close(jaxals.sweep(method, system, KEY, 2, x0=SOLUTION).final.x[0], SOLUTION)
    close(jaxals.study(lambda _: (method, system, None, SOLUTION), KEY, 2).final.x[0], SOLUTION)
