"""Point-SAGA, Nesterov's method, conjugate steps and sparse Kaczmarz, against NumPy loops."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxals
from jaxals import io, methods, metrics, problems, sampling, sketches
from tests.core.reference import FAMILIES, KEY, close, finish, normal, path, stepped

A, B, SOLUTION = FAMILIES["rows"].data()
NOISY = normal(8, 7)


class Sketches:
    """The matrices of the steps that a method takes on a family, with complex data."""

    def __init__(self, name, method, steps=6, consistent=False):
        family = FAMILIES[name]
        A, b, _ = family.data(complex)
        b = b if consistent else normal(8, len(A), dtype=complex)
        self.system, self.B = family.build(A, b), family.B(A)
        self.G = np.eye(self.system.p) if family.G is None else family.G(A)
        with jax.disable_jit():
            states, infos = stepped(method, self.system, steps)
        self.xs, self.steps = [state.x for state in states[1:]], []
        for info in infos:
            S = family.S(A, np.asarray(info.index)[()]).conj().T
            self.steps.append((info.index, S @ A, S @ b, np.linalg.solve(self.B, (S @ A).conj().T)))

    def solve(self, d, SA, D, r):
        return np.linalg.pinv(d * self.G + SA @ D, rcond=1e-11) @ r


FINITE = [name for name, family in FAMILIES.items() if family.finite and name != "refinement"]
RULES = itertools.cycle(["uniform", "squared_norm", "shuffled", "convenient"])


@pytest.mark.parametrize(("name", "rule"), list(zip(FINITE, RULES, strict=False)))
def test_point_saga_follows_defazio(name, rule):
    sampler = getattr(sampling, rule)()
    run = Sketches(name, methods.point_saga(0.7, sampler=sampler))
    q, d = run.system.q, 1 / 0.7
    chances = sampler.probabilities(run.system, d)
    x, slopes = np.zeros(5), np.zeros((q, 5), complex)
    for (i, SA, Sb, D), found in zip(run.steps, run.xs, strict=True):
        gamma = 0.7 if chances is None else 0.7 / (q * float(chances[i]))
        start = x + gamma * slopes[i] - 0.7 * slopes.mean(axis=0)
        x = start - D @ run.solve(1 / gamma, SA, D, SA @ start - Sb)  # the proximal map
        slopes[i] = (start - x) / gamma
        close(found, x)


@pytest.mark.parametrize(("name", "rho"), [("rows", np.inf), ("column_blocks", 0.7), ("custom", 2)])
def test_nesterov_follows_gower(name, rho):
    run = Sketches(name, methods.nesterov(0.05, 3.0, rho))
    beta, gamma = 1 - (0.05 / 3) ** 0.5, 0.15**-0.5
    x, v, a = np.zeros(5), np.zeros(5), 1 / (1 + 3 * gamma)
    for (_, SA, Sb, D), found in zip(run.steps, run.xs, strict=True):
        y = a * v + (1 - a) * x
        w = D @ run.solve(1 / rho, SA, D, SA @ y - Sb)
        x, v = y - w, beta * v + (1 - beta) * y - gamma * w
        close(found, x)


@pytest.mark.parametrize(
    ("name", "memory", "rho"),
    [("rows", 2, np.inf), ("row_blocks", 0, 0.1), ("coordinates", 1, 1), ("columns", 3, np.inf)],
)
def test_a_conjugate_step_is_the_nearest_point_in_the_span_of_its_directions(name, memory, rho):
    run = Sketches(name, methods.conjugate(memory, rho, sampler=sampling.cyclic()), 4, True)
    solution, root = FAMILIES[name].data(complex)[2], np.linalg.cholesky(run.B).conj().T
    xs = [np.zeros(5)]
    for (_, SA, Sb, D), found in zip(run.steps, run.xs, strict=True):
        w = D @ run.solve(1 / rho, SA, D, SA @ xs[-1] - Sb)
        span = np.array([w, *np.diff(xs[-1 - memory :], axis=0)]).T
        xs.append(xs[-1] + span @ np.linalg.lstsq(root @ span, root @ (solution - xs[-1]))[0])
        close(found, xs[-1])


@pytest.mark.parametrize("memory", [1, 5, 30])
def test_conjugate_steps_stay_at_the_solution(memory):
    A, _, x = problems.coherent(40, 10, coherence=0.99)
    A[3] = 0
    xs = path(methods.conjugate(memory), sketches.row_blocks(A, A @ x, 4), 4096)
    errors = np.linalg.norm(xs - x, axis=1)
    assert errors[-2000:].max() < 1e-10 and np.diff(errors).max() < 1e-10


@pytest.mark.parametrize(("name", "rho"), [("rows", np.inf), ("row_subsets", 0.7)])
def test_sparse_kaczmarz_follows_lorenz(name, rho):
    run, v, x = Sketches(name, methods.sparse(0.3, rho)), np.zeros(5), np.zeros(5)
    for (_, SA, Sb, D), found in zip(run.steps, run.xs, strict=True):
        v = v - D @ run.solve(1 / rho, SA, D, SA @ x - Sb)
        x = np.exp(1j * np.angle(v)) * np.maximum(abs(v) - 0.3, 0)
        close(found, x)


def test_sparse_kaczmarz_tends_to_its_minimiser():
    A, b = normal(0, 4, 9), normal(1, 4)

    def x_of(y):
        return np.sign(A.T @ y) * np.maximum(abs(A.T @ y) - 0.5, 0)

    def dual(y):
        return x_of(y) @ x_of(y) / 2 - b @ y, A @ x_of(y) - b

    y = scipy.optimize.minimize(dual, np.zeros(4), jac=True, tol=1e-12).x
    x = finish(methods.sparse(0.5), sketches.rows(A, b), 8192).x
    close(x, x_of(y), 1e-6)
    assert np.array_equal(x == 0, x_of(y) == 0) and not x.all()


@pytest.mark.parametrize(
    "sampler", [None, sampling.convenient(), sampling.weighted(np.arange(3.0, 10))], ids=type
)
def test_point_saga_finds_the_least_squares_solution_in_any_units(sampler):
    uneven = A * np.linspace(0.5, 2, 7)[:, None]
    method = methods.point_saga(sampler=sampler)
    xs = [path(method, sketches.rows(unit * uneven, unit * NOISY), 65536) for unit in (1e-6, 1e3)]
    close(xs[0], xs[1])
    close(xs[0][-1], np.linalg.lstsq(uneven, NOISY)[0], 1e-8)


def unit_rows(path):
    A = io.load(path)[0]
    lengths = scipy.sparse.linalg.norm(A, axis=1)
    return scipy.sparse.csr_array(A / lengths[:, None])


@pytest.mark.parametrize(
    ("name", "steps"), [("well1033", 1_200_000), ("gr_30_30", 3_400_000), ("bcsstk01", 3_000_000)]
)
def test_point_saga_gets_where_sp_is_not_after_ten_times_the_steps(data, optimised, name, steps):
    A, b, x = problems.planted(unit_rows(data / "matrices" / f"{name}.mtx"))
    system, error = sketches.rows(A, b), metrics.error(x)
    assert error(system, finish(methods.point_saga(), system, steps)) < 1e-12 * (x @ x)
    # SP's mean squared error is at least the square of its mean error, (I - A'A/m)^k x.
    _, sigma, V = np.linalg.svd(A.toarray(), full_matrices=False)
    assert np.sum(((1 - sigma**2 / len(b)) ** (10 * steps) * (V @ x)) ** 2) > 1e-12 * (x @ x)


def test_point_saga_solves_a_real_least_squares_problem_from_rows_alone(data, optimised):
    A, b = io.load(data / "matrices" / "well1033.mtx")
    x, wanted = (
        finish(methods.point_saga(), sketches.rows(A, b), 4_000_000).x,
        np.linalg.lstsq(A.toarray(), b)[0],
    )
    assert np.linalg.norm(x - wanted) < 1e-6 * np.linalg.norm(wanted)


def test_lstsq_runs_point_saga_on_the_rows():
    solution = jaxals.lstsq(A, NOISY, 0.5, rtol=1e-10, method=methods.point_saga())
    assert "Rows" in solution.picked
    close(solution.x, np.linalg.solve(A.T @ A + 0.5 * np.eye(5), A.T @ NOISY), 1e-8)


def test_reblock_tends_to_its_weighted_least_squares_solution(optimised):
    W = np.zeros((7, 7))
    for C in map(list, itertools.combinations(range(7), 2)):
        W[np.ix_(C, C)] += np.linalg.inv(2 * np.eye(2) + A[C] @ A[C].T)
    uneven = np.linalg.solve(A.T @ W @ A, A.T @ W @ NOISY)
    state = finish(jaxals.ps(0.5, average=1024), sketches.row_subsets(A, NOISY, 2), 2**19)
    plain = np.linalg.lstsq(A, NOISY)[0]
    assert np.linalg.norm(state.x_mean - uneven) < 0.1 * np.linalg.norm(plain - uneven)


@pytest.mark.parametrize("rho", [0.3, 4.0])
def test_als_on_two_equations_settles_where_the_formula_says(rho):
    t, system = rho / (1 + rho), sketches.rows(np.ones((2, 1)), [1.0, -1.0])
    close(jaxals.theory.expected_error(jaxals.als(rho), system, 200)[-1], (2 - t) / (4 - 3 * t))


MISTAKES = {
    "can diverge under the sampler Cyclic": lambda: methods.point_saga(sampler=sampling.cyclic()),
    "can diverge under the sampler Greedy": lambda: methods.point_saga(sampler=sampling.greedy()),
    "rho must be finite": lambda: methods.point_saga(np.inf),
    "point_saga takes no momentum": lambda: methods.point_saga(momentum=0.5),
    "mu must be positive": lambda: methods.nesterov(0, 1),
    "mu must be at most nu": lambda: methods.nesterov(0.5, 0.1),
    "memory must be at least 0": lambda: methods.conjugate(-1),
    "conjugate takes no relaxation": lambda: methods.conjugate(relaxation=1.5),
    "threshold must lie": lambda: methods.sparse(-1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]().init(sketches.rows(A, B), KEY)


@pytest.mark.parametrize("method", [methods.point_saga(), jaxals.ridge()], ids=lambda m: m.name)
def test_a_step_does_not_copy_the_multipliers(method, optimised):
    system = sketches.rows(normal(0, 3001, 4), np.ones(3001))
    text = jax.jit(lambda system: finish(method, system, 64).x).lower(system).compile().as_text()
    loops = text.partition("\nENTRY")[0]
    assert "f64[3001,1]" in loops and "f64[3001,1]{1,0} copy(" not in loops
