"""Each name gives the update that the paper's section of special cases prints for it."""

import jax
import numpy as np
import pytest

import jaxals
from jaxals import catalogue, sampling

N, RHO = 4, 0.7
RNG = np.random.default_rng(0)
ROOT, b, X0 = RNG.standard_normal((N, N)), RNG.standard_normal(N), RNG.standard_normal(N)
A, I, VECTORS = ROOT @ ROOT.T + np.eye(N), np.eye(N), RNG.standard_normal((5, N))
DIAGONAL = np.arange(1.0, N + 1)


@jax.jit
def first_step(method, system, key):
    return method.step(system, method.init(system, key, X0))


@pytest.mark.parametrize(
    ("name", "options", "B", "sketch"),
    [
        ("ARK", {}, I, lambda i: I[:, [i]]),
        ("Augmented Block Kaczmarz", {"size": 2}, I, lambda C: I[:, C]),
        (
            "Augmented Stochastic Descent",
            {"vectors": VECTORS, "B": DIAGONAL},
            np.diag(DIAGONAL),
            lambda i: VECTORS[[i]].T,
        ),
        ("Augmented Spectral Descent", {}, A, lambda i: np.linalg.eigh(A)[1][:, [i]]),
        ("Augmented Co-ordinate Newton Descent", {"size": 2}, A, lambda C: I[:, C]),
        ("ARCD-PD", {}, A, lambda i: I[:, [i]]),
        ("ARCD-LS", {}, A.T @ A, lambda i: A[:, [i]]),
        ("Augmented Gaussian Pursuit", {}, I, lambda g: g),
        ("Augmented Gaussian Positive Definite", {}, A, lambda g: g),
        ("Augmented Gaussian Least-Square", {}, A.T @ A, lambda g: A @ g),
        ("Augmented Iterative Refinement", {}, I, lambda _: A),
    ],
)
def test_a_step_minimises_the_papers_objective(name, options, B, sketch):
    method, system = catalogue.build(name, A, b, rho=RHO, **options)
    state, info = first_step(method, system, jax.random.key(1))
    S = sketch(np.asarray(info.index))
    G = A @ A @ A if "Refinement" in name else np.eye(S.shape[1])
    weight = RHO * S @ np.linalg.solve(G, S.T)
    expected = np.linalg.solve(B + A.T @ weight @ A, B @ X0 + A.T @ weight @ b)
    np.testing.assert_allclose(state.x, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("Kaczmarz", {}, jaxals.sp(sampling.convenient())),
        ("Penalty Kaczmarz", {"c": 1.1}, jaxals.ps(c=1.1, sampler=sampling.convenient())),
        ("ark", {"relaxation": 1.5}, jaxals.als(relaxation=1.5)),
        ("SKM", {}, jaxals.sp(sampling.greedy(N))),
        ("ASKM", {"tau": 2, "rho": 3}, jaxals.als(3, sampler=sampling.greedy(2))),
        ("AM", {}, jaxals.als(sampler=sampling.greedy())),
        ("ASSD", {"tau": 3}, jaxals.als(sampler=sampling.greedy(3))),
        ("PSCD-PD", {"tau": 2}, jaxals.ps(sampler=sampling.greedy(2))),
        ("AMCD-LS", {}, jaxals.als(sampler=sampling.greedy())),
    ],
)
def test_update_and_rule(name, options, expected):
    method, _ = catalogue.build(name, A, b, **options)
    assert jax.tree.flatten(method) == jax.tree.flatten(expected)


def test_every_name_in_the_paper_is_found():
    abstract = ["Newton Descent", "Kaczmarz", "Stochastic Descent", "Coordinate Descent"]
    for name in [*abstract, "Gaussian Pursuit", "Block Kaczmarz", "Iterative Refinement"]:
        forms = [catalogue.find(prefix + name) for prefix in ("", "Penalty ", "Augmented ")]
        assert [entry.update for entry in forms] == ["sp", "ps", "als"]
        assert {entry.plain for entry in forms} == {forms[0].name}
    for short, long in {
        "ARK": "Augmented Randomized Kaczmarz",
        "ASKM": "Augmented Sampling Kaczmarz Motzkin",
        "SSD": "Sampling Spectral Descent",
        "SCD-PD": "Sampling CD-PD",
        "AMCD-PD": "Augmented Motzkin CD-PD",
        "ASCD-LS": "Augmented Sampling CD-LS",
        "ARCD-LS": "Augmented RCD-Least Square",
        "gaussian-kaczmarz": "Random Gaussian Pursuit",
    }.items():
        assert catalogue.find(short) == catalogue.find(long)
    for name, entry in catalogue.ENTRIES.items():
        assert catalogue.find(name) == catalogue.find(entry.abbreviation or name) == entry


def test_default_vectors_span_the_rows():
    _, system = catalogue.build("stochastic-descent", A, b)
    assert (system.q, system.p) == (2 * N, 1)
    directions = [system.move(system.select(i), np.zeros(N), np.ones(1)) for i in np.arange(2 * N)]
    assert np.linalg.matrix_rank(np.array(directions)) == N


@pytest.mark.parametrize(
    ("name", "options", "error", "words"),
    [
        ("kacmarz", {}, ValueError, "did you mean 'kaczmarz'"),
        (None, {}, TypeError, "name must be a string"),
        ("SKM", {"rho": 1}, TypeError, "takes no rho; penalty-sampling"),
        ("ARK", {"size": 2}, TypeError, "takes no size"),
        ("ASKM", {"tau": 5}, ValueError, "tau must be at most 4"),
        ("stochastic-descent", {"vectors": np.ones((2, 3))}, ValueError, r"shape \(q, 4\)"),
    ],
)
def test_refusals(name, options, error, words):
    with pytest.raises(error, match=words):
        catalogue.build(name, A, b, **options)


def test_methods_from_other_work_are_built_by_name():
    for name, entry in catalogue.OTHERS.items():
        method, system = catalogue.build(name.upper(), A, b)
        assert method.name == ("adaptive_nesterov" if name == "adaptive-nesterov" else entry.update)
        assert system.q == (N if entry.family == "rows" else None)
    method, system = catalogue.build("nesterov", A, b, rho=RHO)
    assert (method.update.mu, method.update.nu) == jaxals.theory.acceleration(system, RHO)
    assert catalogue.build("conjugate", A, b, memory=3)[0].update.memory == 3
