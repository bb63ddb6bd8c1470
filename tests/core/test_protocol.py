"""The recipes of the manual and the protocol's rarer parts, against loops in NumPy."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxals
from jaxals import io, methods, metrics, problems, sampling, sketches, theory
from tests.core.reference import KEY, close, finish, normal, path, stepped

A, B = normal(0, 9, 4), normal(1, 9)
STEPS = 12


def follows(method, system, step, x0=None):
    """Holds `run` to step(x, index, k), along the indices that `method.step` reports."""
    states, infos = stepped(method, system, STEPS, x0)
    xs = [np.asarray(states[0].x)]
    for k, info in enumerate(infos):
        xs.append(step(xs[-1], jax.tree.map(np.asarray, info.index), k))
    close(path(method, system, STEPS, x0), xs)
    return states, infos


def has_its_slope(outcome, at=0.8):
    both = jax.jit(jax.value_and_grad(lambda t: jnp.sin(outcome(t).real).sum()))
    wanted = (both(at + 1e-6)[0] - both(at - 1e-6)[0]) / 2e-6
    assert abs(wanted) > 1e-4
    close(both(at)[1], wanted, 1e-6)


def projected(x, a, target, v=None, omega=1.0):
    v = a if v is None else v
    return x - omega * (a @ x - target) / (a @ v.conj()) * v.conj()


@pytest.fixture(scope="module")
def recipes():
    """The classes that the page defines. `test_docs.py` runs all of it."""
    page = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
    names = {"jax": jax, "jnp": jnp, "methods": methods, "sampling": sampling, "sketches": sketches}
    for source in re.findall(r"(?m)^class .*\n(?:(?: .*)?\n)+", page):
        exec(source, names)
    return names


@pytest.mark.parametrize("forms", ["dense dense", "sparse sparse", "sparse dense", "dense sparse"])
def test_directions(forms):
    matrix, V = np.where(abs(A) > 0.3, A, 0), normal(2, 9, 4, dtype=complex)
    V[3] = 0  # this row is skipped
    kinds = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}
    left, right = (kinds[kind] for kind in forms.split())
    system = sketches.rows(left(matrix), B, directions=right(V))
    method = jaxals.sp(sampling.cyclic())
    follows(method, system, lambda x, i, k: x if i == 3 else projected(x, matrix[i], B[i], V[i]))


def test_als_along_directions_with_products_of_either_sign():
    V, z = A * (-1) ** np.arange(9)[:, None] + normal(2, 9, 4) / 3, [0.0]
    assert set(np.sign((A * V).sum(axis=1))) == {-1, 1}

    def step(x, i, k):
        z[0] = (A[i] @ x - B[i] + z[0] / 9) / (1 / 9 + A[i] @ V[i])
        return x - z[0] * V[i]

    follows(jaxals.als(9.0), sketches.rows(A, B, directions=V), step)
    has_its_slope(
        lambda t: finish(jaxals.als(9 * t), sketches.rows(t * A, B, directions=V + t), 3).x
    )


class Oblique(sketches.System):
    V: jax.Array
    p, q = 2, 1

    def residual(self, sketch, x):
        return self.A @ x - self.b

    def gram(self, sketch):
        return self.A @ self.V.T

    def move(self, sketch, x, u):
        return x - self.V.T @ u


class Declared(Oblique):
    symmetric = False


@pytest.mark.parametrize("V", [np.array([[1, 0.5], [0, 1]]), -np.eye(2)])
def test_a_family_must_declare_that_its_M_is_not_symmetric_and_semidefinite(V):
    with pytest.raises(ValueError, match=r"Oblique.gram.*symmetric = False"):
        Oblique.create(np.eye(2), np.ones(2), V=V)

    def step(V):
        return finish(jaxals.sp(), Oblique.create(np.eye(2), np.ones(2), V=V), 1).x[0]

    with pytest.raises(ValueError, match="symmetric = False"):
        jax.grad(step)(V)
    assert np.isnan(jax.jit(step)(V))
    system = Declared.create(np.eye(2), np.ones(2), V=V)
    close(finish(jaxals.sp(), system, 1).x, [1, 1])
    has_its_slope(lambda t: finish(jaxals.als(4 * t), system.replace(V=V + t / 9), 2).x)
    with pytest.raises(ValueError, match="not symmetric"):
        theory.exact_rate(jaxals.sp(), system)


def test_averaging_over_rows(recipes):
    def step(x, C, k):
        return np.mean([projected(x, A[i], B[i]) for i in C], axis=0)

    method = methods.from_update(recipes["Averaging"]())
    follows(method, sketches.row_subsets(A, B, 3), step)
    has_its_slope(lambda t: finish(method, sketches.row_subsets(A + t, B, 3), 3).x)


def test_sampling_by_a_power_of_the_distance(recipes):
    method, system = jaxals.sp(recipes["ByDistance"](3.0)), sketches.rows(A, B)
    follows(method, system, lambda x, i, k: projected(x, A[i], B[i]))
    first = jax.vmap(lambda key: method.step(system, method.init(system, key))[1].index)
    weights = (abs(B) / np.linalg.norm(A, axis=1)) ** 3
    shares = np.bincount(first(jax.random.split(KEY, 4000)), minlength=9) / 4000
    close(shares, weights / weights.sum(), 0.03)


def test_a_selectable_set_is_remembered_and_saved(recipes, tmp_path):
    thin, selectable = np.where(abs(A) > 0.8, A, 0) + np.eye(9, 4), np.ones(9, bool)
    thin = thin[thin.any(axis=1)]
    selectable, b = selectable[: len(thin)], B[: len(thin)]

    def step(x, i, k):
        assert selectable[i]
        selectable[thin @ thin[i] != 0], selectable[i] = True, False
        return projected(x, thin[i], b[i])

    method, system = jaxals.sp(recipes["Selectable"]()), sketches.rows(thin, b)
    states, _ = follows(method, system, step)
    assert (states[-1].memory["sampler.open"] == selectable).all() and not selectable.all()
    io.save(tmp_path / "state.npz", states[5])
    close(jaxals.run(method, system, io.restore(tmp_path / "state.npz"), 7)[0].x, states[-1].x)
    has_its_slope(lambda t: finish(method, sketches.rows(thin, t * b), 5).x)
    with pytest.raises(ValueError, match="sampler with a memory"):
        theory.expected_error(method, system, 2)


def streaming(t=1.0):
    def draw(key):
        rows = jax.random.normal(key, (2, 4))
        return rows, rows @ (100 * t * jnp.arange(4.0))

    return sketches.stream(draw, 4)


def test_a_stream():
    follows(
        jaxals.sp(), streaming(), lambda x, Rt, k: x - np.linalg.lstsq(Rt[0], Rt[0] @ x - Rt[1])[0]
    )
    has_its_slope(lambda t: finish(jaxals.ps(t), streaming(t), 3).x / 100)
    state = jaxals.sp().init(streaming(), KEY)
    with pytest.raises(ValueError, match="a stream has no matrix"):
        metrics.residual()(streaming(), state)
    with pytest.raises(ValueError, match="Stream"):
        theory.solution(streaming())
    with pytest.raises(ValueError, match=r"rows of shape \(p, 3\)"):
        sketches.stream(lambda key: (jnp.ones(3), 1.0), 3)


def test_a_matrix_equation(recipes):
    right, C = normal(2, 2, 3), normal(3, 9, 3)
    whole = np.kron(A, right.T)

    def system(t=1.0):
        return recipes["Entries"].create(whole, t * C.ravel(), left=A, right=right)

    follows(jaxals.sp(), system(), lambda x, k, _: projected(x, whole[k], C.ravel()[k]))
    has_its_slope(lambda t: finish(jaxals.sp(), system(t), 3).x)


def test_right_hand_sides_and_frequencies_share_their_rows():
    """The step of tensor Kaczmarz is a block step on the circulant matrix of one row."""
    tensor, targets = normal(2, 9, 4, 3), normal(3, 9, 3)
    indices = [int(info.index) for info in stepped(jaxals.sp(), sketches.rows(A, B), STEPS)[1]]
    x = np.zeros(12)
    for i in indices:
        R = np.hstack([scipy.linalg.circulant(tube) for tube in tensor[i]])
        x = x - np.linalg.lstsq(R, R @ x - targets[i])[0]

    def solved(t):
        each = jax.vmap(lambda A, b: finish(jaxals.sp(), sketches.rows(A, b), STEPS).x, -1, -1)
        return jnp.fft.ifft(each(jnp.fft.fft(tensor + (t - 1)), np.fft.fft(targets)))

    close(solved(1.0).ravel(), x)
    has_its_slope(solved)


def test_a_schedule_of_relaxation():
    def method(t=1.0):
        return jaxals.sp(relaxation=jaxals.schedule([0, 4], t * jnp.array([1.6, 0.1])))

    system = sketches.rows(A, B)
    follows(method(), system, lambda x, i, k: projected(x, A[i], B[i], omega=1.6 / 2 ** min(k, 4)))
    has_its_slope(lambda t: finish(method(t), system, 6).x)
    with pytest.raises(ValueError, match="first relaxation must lie in"):
        method(2.0).init(system, KEY)
    with pytest.raises(ValueError, match="largest relaxation must lie in"):
        jaxals.sp(relaxation=jaxals.schedule([0, 4], [1, 2.5])).init(system, KEY)
    with pytest.raises(ValueError, match="schedule of relaxation"):
        theory.exact_rate(method(), system)


def test_a_denoiser(recipes):
    def method(t=1.0):
        return methods.from_update(recipes["Denoised"](t * normal(2, 4, 4) / 9), np.inf)

    layer, system = np.eye(4) + normal(2, 4, 4) / 9, sketches.rows(A, B)
    follows(method(), system, lambda x, i, k: layer @ projected(x, A[i], B[i]))
    has_its_slope(lambda t: finish(method(t), system, 3).x)


def test_tune_learns_a_field_that_is_a_dict():
    class Layer(methods.Update):
        W: dict

        def step(self, sketch, state):
            return state

    def loss(method, key):
        return jnp.sum((method.update.W["a"] - 2) ** 2) + (method.update.W["b"] + 1) ** 2

    start = methods.from_update(Layer({"a": jnp.ones(2), "b": 1.0}))
    W = jaxals.tune(loss, start, KEY, ("W",), batch=1)[0].update.W
    close([*W["a"], W["b"]], [2, 2, -1], 0.02)


class Jittered(methods.Update):
    def step(self, sketch, state):
        z = jax.random.uniform(sketch.key, (1,))
        return state.replace(
            x=sketch.move(state.x, z * sketch.solve(sketch.residual(state.x))), z=z
        )


def test_an_updates_key_is_new_at_each_step_and_apart_from_the_draw():
    long = normal(0, 2, 260)
    method, system = methods.from_update(Jittered(), np.inf), sketches.rows(long, B[:2])
    states, _ = stepped(method, system, STEPS)
    follows(method, system, lambda x, i, k: projected(x, long[i], B[i], omega=states[k + 1].z))
    assert jaxals.explain(method, system).grid == "side_by_side"
    swept = jaxals.sweep(method, system, KEY, STEPS, grid={"rho": [1, np.inf]}).final
    close(swept.x[1, 0], stepped(method, system, STEPS, key=swept.key[1, 0])[0][-1].x)

    def step(state, _):
        state, info = method.step(system, state)
        return state, (state.z[0], info.index)

    z, rows = jax.lax.scan(step, states[0], None, 4000)[1]
    assert len(set(z.tolist())) == 4000 and abs(np.corrcoef(z, rows)[0, 1]) < 0.05


def test_the_error_of_the_average():
    state, system = finish(jaxals.sp(average=2), sketches.rows(A, B), 6), sketches.rows(A, B)
    mean = path(jaxals.sp(), system, 6)[2:6].mean(axis=0)
    close(metrics.error(np.ones(4), of="x_mean")(system, state), np.sum((mean - 1) ** 2))


def unit_rows(condition):
    A = problems.spectrum(30, 8, np.geomspace(1, condition, 8)).A
    return problems.planted(A / np.linalg.norm(A, axis=1, keepdims=True))


def test_nesterov_without_constants_follows_its_rule():
    A, b, _ = unit_rows(100)
    method, system = methods.nesterov(), sketches.rows(A, b)
    first = method.init(system, KEY)
    last, infos = jax.lax.scan(lambda state, _: method.step(system, state), first, None, 900)
    x, v, s, windows = np.zeros(8), np.zeros(8), 1.0, [[]]
    for i in np.asarray(infos.index):
        y = x + (v - x) / (1 + 30 / s)
        r = A[i] @ y - b[i]
        x, v = y - r * A[i], (1 - s / 30) * v + s / 30 * y - r * A[i] / s
        windows[-1].append(r**2)
        if len(windows[-1]) >= max(60 / s, 100):
            ratio = np.mean(windows[-2]) / np.mean(windows[-1]) if len(windows) > 1 else np.inf
            g = max(0, np.log(ratio)) * 30 / (2 * len(windows[-1]))
            if g < s / 2:
                s, windows = np.clip(np.sqrt((2 * s * g - g**2) / (1 + s - g)), s / 4, s), []
            windows.append([])
    assert s < 0.2
    close([last.x, finish(method, system, 900).x], [x, x], 1e-8)
    has_its_slope(lambda t: finish(method, sketches.rows(A, b + t * A[:, 0]), 350).x)


@pytest.mark.parametrize("condition", [2, 300])
def test_it_is_near_exact_constants_and_stays_at_the_solution(condition, optimised):
    A, b, x = unit_rows(condition)
    sigma, system = np.linalg.svd(A)[1][-1], sketches.rows(A, b)
    found, exact = (
        jaxals.sweep(method, system, KEY, 400_000, 3, None, 200, metrics.error(x, relative=True))
        for method in (methods.nesterov(), methods.nesterov(min(sigma, 1) ** 2 / 30, 30))
    )
    assert np.median(found.steps_to(1e-12)) < 2 * np.median(exact.steps_to(1e-12))
    assert found.values[:, -1000:].max() < 1e-20


def test_it_refuses_what_it_cannot_adapt_to():
    with pytest.raises(ValueError, match="uniform or shuffled"):
        methods.nesterov(sampler=sampling.squared_norm()).init(sketches.rows(A, B), KEY)
    with pytest.raises(ValueError, match="finite family"):
        methods.nesterov().init(sketches.row_subsets(A, B, 2), KEY)
    with pytest.raises(TypeError, match="both of mu and nu"):
        methods.nesterov(0.1)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("dtype", "safe", "lost"), [(float, 1e6, 1e9), (np.float32, 1e2, 1e4)])
def test_a_linear_block_resolves_uneven_columns_or_says_so(form, dtype, safe, lost):
    def data(spread):
        scaled = (A[:, :2] * [1, spread]).astype(dtype)
        return form(scaled), scaled @ np.array([1, 1 / spread], dtype)

    close(
        finish(jaxals.sp(), sketches.row_blocks(*data(safe), 3), 30).x * np.array([1, safe]),
        1,
        1e-4,
    )
    for family in (sketches.row_blocks, sketches.row_subsets, sketches.gaussian):
        with pytest.warns(UserWarning, match="columns of A differ in length"):
            family(*data(lost), 3)
    with pytest.warns(UserWarning, match="columns of A differ in length"):
        sketches.general(*data(lost), np.eye(9, 3, dtype=dtype)[None])


def test_a_familys_functions_read_their_variables_anew():
    class Scaled(Oblique):
        def gram(self, sketch):
            return scale * jnp.eye(2)

        def move(self, sketch, x, u):
            return x - scale * u

    def draw(key):
        return jnp.ones((1, 1)), scale * jnp.ones(1)

    for scale in (1.0, 3.0):
        close(finish(jaxals.sp(), Scaled.create(np.eye(2), np.ones(2), V=0.0), 1).x, [1, 1])
        close(stepped(jaxals.sp(), sketches.stream(draw, 1), 1)[0][1].x, scale)
