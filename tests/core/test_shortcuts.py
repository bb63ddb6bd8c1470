"""Every shortcut against `shortcuts=False`, in values and in derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxals
from jaxals import methods, sampling, sketches
from tests.core.reference import KEY, normal, positive


class Data(NamedTuple):
    """The entries of A, a function that makes A of them, and b."""

    entries: np.ndarray
    matrix: Callable
    b: np.ndarray


def dense(n, dtype=float):
    A, b = normal(0, 9, n, dtype=dtype), normal(1, 9, dtype=dtype)
    A[2], b[2], A[5], A[:, 3] = 0, 0, A[4], 0  # a zero row, two equal rows, and a zero column
    return Data(A / n**0.5, lambda A: A, b)


def definite(n):
    return Data(positive(0, n, complex), lambda A: (A + A.conj().T) / 2, normal(1, n))


def sparse(dtype=float, long_row=0):
    """12 x 2000, with two entries in most rows, and an empty one."""
    filled = np.zeros((12, 2000), bool)
    filled[np.arange(12), np.arange(12) % 5] = filled[np.arange(12), 7 + np.arange(12) % 3] = True
    filled[0, :long_row], filled[4] = True, False
    places = jnp.asarray(np.argwhere(filled))
    entries, b = normal(0, len(places), dtype=dtype), normal(1, 12, dtype=dtype)
    return Data(entries, lambda values: BCOO((values, places), shape=filled.shape), b)


class Fading(methods.Update):
    """A second vector whose decay changes at every step, and is at times exactly 0."""

    t: float = 0.0

    def init(self, system, x):
        return {"g": jnp.zeros_like(x)}

    def step(self, sketch, state):
        g, u = state.memory["g"], sketch.solve(sketch.residual(state.x), state.z)
        memory = {"g": sketch.move((self.t + state.count % 7 / 6) * g, u)}
        return state.replace(x=sketch.move(state.x + 0.1 * g, u), z=u, memory=memory)


class Case(NamedTuple):
    """The loop that a run takes outside a transformation, and inside one if that differs."""

    loop: str
    method: Callable  # of rho, and of a number t that is 0
    data: Data
    family: Callable = sketches.rows
    inside: str | None = None
    steps: int = 43
    every: int = 10


def als(**options):
    return lambda rho, t: jaxals.als(rho, 1.01 + t, **options)


blocks = functools.partial(sketches.row_blocks, size=2)
CASES = {
    "two chunks between records": Case("planned", als(), dense(70), steps=2300, every=1100),
    "a refreshed residual": Case("planned", als(), dense(4), sketches.columns, None, 1100, 20),
    "a table": Case("planned", lambda rho, t: jaxals.ridge(rho, relaxation=1 + t), sparse(complex)),
    "bounds": Case("planned", als(bounds=(-0.05, 0.1)), sparse(), blocks),
    "long rows": Case("planned", als(relaxation=1.3), dense(259, complex)),
    "one long row": Case("planned", als(), sparse(long_row=900), inside="short_rows"),
    "no momentum yet": Case("lazy", lambda rho, t: jaxals.ps(rho, momentum=t), sparse()),
    "a quick decay": Case("lazy", als(momentum=0.01, average=70), sparse(), steps=90, every=90),
    "a slow decay": Case(
        "lazy", lambda rho, t: methods.nesterov(1e-6 + t, 12, rho), sparse(complex)
    ),
    "a changing decay": Case("lazy", lambda rho, t: methods.from_update(Fading(t), rho), sparse()),
    "adaptive momentum": Case("lazy", als(momentum="adaptive"), sparse(), sketches.inequalities),
    "no decay": Case(
        "lazy", lambda rho, t: methods.point_saga(rho, 1 + t, average=5), dense(4), sketches.columns
    ),
    "greedy": Case("tracked", als(sampler=sampling.greedy()), dense(12), blocks),
}
GRIDS = {
    "short lines": Case("side_by_side", als(), dense(11, complex)),
    "long lines": Case("side_by_side", als(), dense(259), sketches.inequalities),
    "coordinates": Case("side_by_side", als(), definite(6), sketches.coordinates),
    "columns": Case("side_by_side", als(), dense(5, complex), sketches.columns),
    "sparse": Case("vmap", als(momentum=0.3), sparse()),
    "draws that follow rho": Case("in_turn", als(sampler=sampling.convenient()), dense(11)),
}


def contents(system, state):
    memory = {k: v for k, v in state.memory.items() if k != "age" and not k.endswith("lost")}
    return state.x, state.z, state.rho, memory


def score(found):
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(found)])
    return jnp.sum(jnp.sin(flat.real + np.arange(len(flat))) + flat.imag**2), found


def same(found, wanted):
    """Within rounding of each array's largest entry: a small one may come from cancellation."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-10 * np.abs(b).max() + 1e-14)


def compare(outcome, data):
    """outcome(rho, t, b, entries, shortcuts) and its gradient, inside `jit`; and by itself."""

    def with_gradient(shortcuts):
        scored = lambda *given: score(outcome(*given, shortcuts))  # noqa: E731
        return jax.jit(jax.grad(scored, range(4), has_aux=True))(0.7, 0.0, data.b, data.entries)

    slopes, values = with_gradient(False)
    assert min(np.abs(slope).max() for slope in slopes) > 1e-6
    same(with_gradient(True), (slopes, values))
    same(outcome(0.7, 0.0, data.b, data.entries, True), values)


def run_of(case):
    def outcome(rho, t, b, entries, shortcuts):
        method, system = case.method(rho, t), case.family(case.data.matrix(entries), b)
        wanted = case.inside if case.inside and isinstance(b, jax.Array) else case.loop
        assert jaxals.explain(method, system, case.steps, case.every).run == wanted
        first, lengths = method.init(system, KEY), (case.steps, case.every)
        last, records = jaxals.run(method, system, first, *lengths, contents, shortcuts=shortcuts)
        return contents(system, last), records

    return outcome


@pytest.mark.parametrize("name", CASES)
def test_a_run(name, request):
    if name in ("long rows", "a changing decay"):
        request.getfixturevalue("optimised")
    compare(run_of(CASES[name]), CASES[name].data)


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid(name):
    case = GRIDS[name]

    def outcome(rho, t, b, entries, shortcuts):
        method, system = case.method(1.0, t), case.family(case.data.matrix(entries), b)
        grid = {"rho": rho * np.array([0.1, 1, 5])}
        assert jaxals.explain(method, system, grid=grid).grid == case.loop
        found = jaxals.sweep(method, system, KEY, 19, 1, grid, 9, contents, shortcuts=shortcuts)
        return contents(system, found.final), found.values

    compare(outcome, case.data)


def forward(function):
    return lambda t: jax.jvp(function, (t,), (1.0,))[1]


@pytest.mark.parametrize(
    ("name", "outer", "inner"),
    [
        ("long rows", jax.grad, jax.grad),
        ("one long row", jax.grad, jax.grad),
        ("a quick decay", forward, jax.grad),
        ("no decay", jax.grad, forward),
    ],
)
def test_second_derivatives(name, outer, inner):
    case = CASES[name]._replace(steps=16, every=16)
    entries, _, b = case.data

    def loss(shortcuts, t):
        return score(run_of(case)(t, 0.0, t * b, t * entries, shortcuts))[0]

    wanted = jax.jit(forward(forward(functools.partial(loss, False))))(0.7)
    same(jax.jit(outer(inner(functools.partial(loss, True))))(0.7), wanted)


def last_x(A, b, steps=19, key=KEY, method=None):
    method, system = method or jaxals.als(0.01), sketches.rows(A, b)
    return jaxals.run(method, system, method.init(system, key), steps)[0].x


def test_the_reverse_pass_can_be_transposed():
    """JAX's `gmres` does this to a Gauss-Newton operator."""

    @jax.jit
    def both(A, b):
        x, pull = jax.vjp(last_x, A, b)
        return jax.linear_transpose(pull, x)((A**2, b))[0], jax.jvp(last_x, (A, b), (A**2, b))[1]

    same(*both(dense(67).entries, dense(67).b))


def test_lazy_steps_in_single_precision():
    entries, matrix, b = sparse(np.float32)
    given = jaxals.ps(0.1), sketches.rows(matrix(entries), b), KEY, 200
    found, wanted = (
        jaxals.sweep(*given, grid={"momentum": [0.0, 0.3, 0.6, 0.999]}, shortcuts=flag).final.x
        for flag in (True, False)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max())


def test_a_study_without_shortcuts_takes_the_same_steps():
    def setup(seed):
        return jaxals.als(), sketches.rows(normal(seed, 5, 40), np.ones(5)), contents

    same(*(jaxals.study(setup, KEY, 8, 2, shortcuts=flag).values for flag in (True, False)))


def working_memory(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_a_million_steps_beside_a_long_row_store_no_vector_for_each(optimised):
    entries, matrix, b = sparse(long_row=2000)
    gradient = jax.grad(lambda entries: last_x(matrix(entries), b, 10**6).sum())
    assert working_memory(gradient, entries) < 100e6


def test_the_gradient_for_A_is_summed_in_place(optimised):
    """A further array of the size of A, for each chunk to fill, would show as working memory."""
    A, b = jax.ShapeDtypeStruct((100_000, 200), float), jax.ShapeDtypeStruct((100_000,), float)
    gradient = jax.grad(lambda A, b: last_x(A, b, 3000).sum())
    assert working_memory(gradient, A, b) < 0.2 * 8 * A.size


def test_an_explanation_says_what_runs_and_why_nothing_else_does():
    system = sketches.rows(normal(0, 9, 300), np.ones(9))
    found = jaxals.explain(jaxals.als(), system)
    assert (found.run, found.grid, found.rows, found.flops) == ("planned", "side_by_side", 1, 1204)
    assert str(found).startswith("run: planned (") and "not lazy: a dense line" in str(found)
    thin, heavy = (
        sketches.rows(sparse().matrix(sparse().entries), np.ones(12)),
        jaxals.sp(momentum=0.1),
    )
    assert "8 steps apart" in jaxals.explain(heavy, thin, every=7).reasons["lazy"]
    assert jax.jit(lambda thin: jaxals.explain(heavy, thin).flops)(thin) is None
    assert "`lt`" in jaxals.explain(jaxals.als(bounds=(0, 1)), system).reasons["side_by_side"]
    short = sketches.rows(normal(0, 80, 255), np.ones(80))
    greedy = jaxals.sp(sampling.greedy())
    assert [jaxals.explain(greedy, short, steps).run for steps in (9, 10)] == ["planned", "tracked"]
