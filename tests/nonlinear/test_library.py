"""The rest of the library on nonlinear systems: what works, and what says that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import io, methods, metrics, nonlinear, sampling, theory

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
A, y = RNG.normal(size=(8, 3)), RNG.normal(size=8) / 2


def curve(scale=1.0, A=A, size=1):
    return nonlinear.equations(lambda x, d: jnp.sinh(d[0] @ (scale * x)) - d[1], (A, y), 3, size)


BUILDERS = {
    "one equation": curve,
    "all equations": lambda scale, A: curve(scale, A, 8),
    "inequalities": lambda scale, A: nonlinear.inequalities(
        lambda x, a: scale * jnp.exp(a @ x) - 0.5, A, 3
    ),
    "subspaces": lambda scale, A: nonlinear.subspaces(
        lambda x: jnp.cosh(scale * (A @ x) - y).sum(), 3, 2
    ),
    "inverse": lambda scale, A: nonlinear.inverse(A.T @ A + scale * jnp.eye(3), 2),
}


def last(method, system, steps, x0=None):
    return jaxals.run(method, system, method.init(system, KEY, x0=x0), steps)[0]


@pytest.mark.parametrize("name", BUILDERS)
def test_derivatives_in_rho_the_data_and_what_f_closes_over(name):
    @jax.jit
    @jax.value_and_grad
    def outcome(numbers):
        system = BUILDERS[name](numbers[1], A + numbers[2] * A[::-1] ** 2)
        return jnp.sin(last(jaxals.als(numbers[0]), system, 4).x).sum()

    point = np.array([0.8, 1.1, 0.05])
    slopes = [(outcome(point + h)[0] - outcome(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert np.abs(slopes).min() > 1e-5
    np.testing.assert_allclose(outcome(point)[1], slopes, rtol=1e-5)


def test_the_derivative_of_a_fit_that_leaves_a_residual():
    def fit(scale):
        return last(jaxals.sp(), curve(1.0, A + scale * A[::-1], 8), 3).x

    both = jax.jit(lambda scale: jax.jvp(fit, (scale,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-6)


def test_a_sweep_equals_its_runs():
    system, record = BUILDERS["subspaces"](1.0, A), metrics.residual()
    result = jaxals.sweep(jaxals.als(), system, KEY, 6, 2, {"rho": [0.1, 2.0]}, 3, record)
    method = jaxals.als(2.0)
    state = method.init(system, jax.random.fold_in(KEY, 1))
    np.testing.assert_allclose(
        result.values[1, 1], jaxals.run(method, system, state, 6, 3, record)[1]
    )


def test_a_study_equals_its_runs():
    def setup(seed, name):
        return jaxals.als(), BUILDERS[name](1.0, A + seed / 4), metrics.residual()

    names = ["all equations", "inverse"]
    result = jaxals.study(setup, KEY, 8, seeds=2, every=4, grid={"name": names})
    for place, name in enumerate(names):
        method, system, record = setup(1, name)
        state = method.init(system, jax.random.fold_in(KEY, 1))
        _, alone = jaxals.run(method, system, state, 8, 4, record)
        np.testing.assert_allclose(result.values[place, 1], alone)


def test_tune_lowers_the_residual():
    system = curve()

    def loss(method, key):
        state, _ = jaxals.run(method, system, method.init(system, key), 10)
        return metrics.residual()(system, state)

    start = jaxals.ps(1e-3)
    learned, _ = jaxals.tune(loss, start, KEY, steps=15, batch=2)
    assert learned.rho > 5e-3 and loss(learned, KEY) < loss(start, KEY)


def test_a_saved_state_resumes(tmp_path):
    method = jaxals.als()
    io.save(tmp_path / "state.npz", last(method, curve(), 5))
    resumed, _ = jaxals.run(method, curve(), io.restore(tmp_path / "state.npz"), 5)
    np.testing.assert_allclose(resumed.x, last(method, curve(), 10).x)


def test_a_checkpoint_knows_its_function(tmp_path):
    def swept(scale):
        options = {"record": metrics.residual(), "checkpoint": tmp_path / "sweep.npz"}
        return jaxals.sweep(jaxals.als(), curve(scale), KEY, 4, **options).values

    np.testing.assert_array_equal(swept(1.5), swept(1.5))
    with pytest.raises(ValueError, match="data"):
        swept(2.0)


def test_closures_share_a_structure_only_if_they_compute_alike():
    def structure(f):
        return jax.tree.structure(nonlinear.subspaces(f, 3, 1))

    def softplus(w):
        return lambda x: jnp.logaddexp(0, w * x).sum()

    def with_slope(slope):
        f = jax.custom_jvp(lambda x: x.sum())
        f.defjvps(lambda t, _, x: slope * t.sum())
        return f

    assert structure(softplus(A[0])) == structure(softplus(A[1]))
    assert structure(softplus(1.0)) != structure(softplus(1.0 + 1e-15))
    assert structure(jax.jit(softplus(A[0]))) != structure(jax.jit(softplus(A[1])))
    assert structure(with_slope(1.0)) != structure(with_slope(2.0))


def test_replace_checks_new_data():
    x = last(jaxals.als(), curve().replace(data=(2 * A, y)), 5).x
    np.testing.assert_allclose(x, last(jaxals.als(), curve(A=2 * A), 5).x)
    with pytest.raises(ValueError, match="build the system anew"):
        curve().replace(data=(A[:, :2], y))
    with pytest.raises(ValueError, match="no b to replace"):
        curve().replace(b=y)


def test_single_precision_data_give_a_single_precision_run():
    system = nonlinear.equations(lambda x, t: x[0] ** 2 - t, np.float32([2, 2]), 1, 2)
    x = last(jaxals.ps(10.0), system, 10, [1.0]).x
    assert x.dtype == np.float32 and x[0] == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: jaxals.ridge().init(s, KEY),
        lambda s: methods.point_saga().init(s, KEY),
        lambda s: methods.conjugate().init(s, KEY),
        lambda s: last(jaxals.ps(sampler=sampling.squared_norm()), s, 1),
        lambda s: last(jaxals.ps(sampler=sampling.convenient()), s, 1),
        lambda s: jaxals.solve(A, y, sketch=lambda A, b: s),
        lambda s: s.A @ jnp.zeros(3),
        theory.solution,
        lambda s: theory.constants(jaxals.ps(), s),
        lambda s: theory.expected_error(jaxals.ps(), s, 3),
        lambda s: theory.exact_rate(jaxals.ps(), s),
        lambda s: theory.matrices(jaxals.ps(), s, 0),
        lambda s: theory.loss(jaxals.ps(), s, 0, np.zeros(3)),
        lambda s: theory.bounds(jaxals.ps(), s, 3),
    ],
)
def test_what_needs_a_linear_system_says_so(call):
    with pytest.raises(ValueError, match="needs a linear system"):
        call(curve())


def model(x, a):
    return a * x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nonlinear.equations(model, A, 3), r"f \(model\) must return one .* shape \(3,\)"),
        (lambda: nonlinear.inequalities(lambda x, a: a @ x < 0, A, 3), "f must return a real"),
        (lambda: nonlinear.subspaces(lambda x: (x @ x, x), 3, 1), "objective must .* got tuple"),
        (lambda: nonlinear.equations(jnp.dot, A, 4), r"differentiating f .*float64\[4\]"),
        (lambda: nonlinear.subspaces(None, 3, 1), "objective must be a function"),
        (lambda: nonlinear.subspaces(jnp.sum, 3, 4), "size must be at most 3"),
        (lambda: nonlinear.equations(jnp.dot, A, 0), "n must be at least 1"),
        (lambda: nonlinear.equations(jnp.dot, (A, y[:5]), 3), r"data\[1\] has shape \(5,\)"),
        (lambda: nonlinear.equations(jnp.dot, None, 3), "holds no array"),
        (lambda: nonlinear.equations(jnp.dot, {"a": A * np.nan}, 3), r"data\['a'\] must be finite"),
        (lambda: nonlinear.inverse(A, 1), "not square"),
        (lambda: nonlinear.inverse(-np.eye(2), 1), "positive definite"),
        (lambda: nonlinear.inverse(np.eye(2) + 0j, 1), "real A"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_vanishing_gradient_takes_no_step(size):
    system = nonlinear.equations(lambda x, t: x @ x - t, np.arange(1.0, 4), 2, size)
    for rho in (1.0, np.inf):
        state = last(jaxals.als(rho), system, 3)
        assert not state.x.any() and not state.z.any()


@pytest.mark.parametrize(
    ("f", "start", "size", "sampler"),
    [
        (lambda x, t: x[0] ** 2 + jnp.log(t - 1.5), 0.0, 1, sampling.cyclic()),
        (lambda x, t: x[0] + jnp.log(t - 1.5), 1.0, 1, sampling.greedy()),
        (lambda x, t: x[0] + jnp.log(t - 1.5), 1.0, 1, sampling.capped()),
        (lambda x, t: jnp.exp(x[0]) - t, 400.0, 1, None),
        (lambda x, t: jnp.sqrt(x[0]) - t, 0.0, 2, None),
        (lambda x, t: jnp.arctan(x[0]), 2.0, 1, None),
        (lambda x, t: jnp.tanh(x[0]), 3.0, 1, None),
    ],
    ids=["flat NaN", "greedy", "capped", "overflow", "infinite slope", "arctan", "tanh"],
)
def test_divergence_and_nan_are_reported(f, start, size, sampler):
    system = nonlinear.equations(f, np.arange(1.0, 4), 1, size)
    with pytest.warns(RuntimeWarning, match="diverged"):
        last(jaxals.sp(sampler), system, 20, [start])


def test_a_sweep_and_a_study_report_a_run_that_ends_far_off_but_finite():
    system, method = nonlinear.equations(lambda x, t: jnp.tanh(x[0]), np.ones(2), 1), jaxals.sp()
    with pytest.warns(RuntimeWarning, match="largest entry of x went from 3"):
        jaxals.sweep(method, system, jax.random.key(0), 4, x0=[3.0])
    with pytest.warns(RuntimeWarning, match="largest entry of x went from 3"):
        jaxals.study(lambda seed: (method, system, None), jax.random.key(0), 4, x0=[3.0])


def test_the_safeguard_does_not_hide_nan():
    system = nonlinear.subspaces(lambda x: (x - jnp.log(x)).sum(), 2, 1)
    np.testing.assert_allclose(last(jaxals.sp(), system, 60, [9.0, 30.0]).x, 1)
    with pytest.warns(RuntimeWarning, match="NaN"):
        last(jaxals.sp(), system, 60, [-1.0, 1.0])


def test_the_second_derivative_through_blocks_of_more_equations_than_unknowns():
    generator = np.random.default_rng(0)
    A, b = generator.normal(size=(8, 2)), generator.normal(size=8) / 4

    def total(t):
        data, method = (A + t * A**2, t * b), jaxals.als(t)
        system = nonlinear.equations(lambda x, row: jnp.tanh(row[0] @ x) - row[1], data, 2, 4)
        return jaxals.run(method, system, method.init(system, jax.random.key(0)), 9)[0].x.sum()

    both = jax.jit(lambda t: jax.jvp(jax.grad(total), (t,), (1.0,)))
    wanted = (both(0.7 + 1e-6)[0] - both(0.7 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(0.7)[1], wanted, rtol=1e-7)
