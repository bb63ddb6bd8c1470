"""What a study is made of: relative errors, problems from keys, and preconditioned rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import metrics, problems, sampling, sketches

KEY = jax.random.key(0)


def test_relative_and_euclidean_errors():
    A, b, x = problems.positive_definite(4)
    system, e = sketches.coordinates(A, b), np.arange(4.0)
    state = jaxals.sp().init(system, KEY, x + e)
    found = [
        metrics.error(x, r, n)(system, state) for n in ("B", "euclidean") for r in (False, True)
    ]
    np.testing.assert_allclose(found, [e @ A @ e, e @ A @ e / (x @ A @ x), 14, 14 / (x @ x)])
    for given, words in ((0 * x, True), "x_star is zero"), ((x, False, "l1"), "norm must"):
        with pytest.raises(ValueError, match=words):
            metrics.error(*given)


def test_dense_problems_from_keys_under_vmap():
    def drawn(key, level):
        return (
            problems.noisy(problems.gaussian(40, 30, seed=key), level, seed=key),
            problems.coherent(5, 400, seed=key).A,
            problems.spectrum(5, 3, [3, 2, level], seed=key).A,
            problems.positive_definite(3, 1 / level, seed=key).A,
            problems.kernel(4, seed=key).A,
        )

    keys, levels = jax.random.split(KEY, 2), jnp.array([0.1, 0.25])
    both = jax.jit(jax.vmap(drawn))(keys, levels)
    (A, b, x), near, spread, positive, kernel = jax.tree.map(lambda a: np.array(a[1]), both)
    assert abs(A.mean()) < 0.1 and abs(A.std() - 1) < 0.1 and (both[0].A[0] != A).all()
    np.testing.assert_allclose(problems.gaussian(40, 30, seed=keys[1]).A, A)
    assert np.linalg.norm(A @ x - b) == pytest.approx(0.25 * np.linalg.norm(A @ x))
    assert abs(np.corrcoef(near)[0, 1] - 0.9) < 0.05
    np.testing.assert_allclose(np.linalg.svd(spread)[1], [3, 2, 0.25])
    np.testing.assert_allclose(np.linalg.eigvalsh(positive), [0.25, 0.5, 1])
    assert (kernel == kernel.T).all() and np.allclose(np.diag(kernel), 1.001)

    A, b, x = problems.trefethen(5, seed=KEY)
    np.testing.assert_allclose(A @ x, b)
    with pytest.raises(TypeError, match="sparse problem"):
        jax.vmap(lambda key: problems.trefethen(5, seed=key).b)(keys)
    with pytest.raises(TypeError, match="must be a key"):
        jax.vmap(lambda seed: problems.gaussian(2, 2, seed=seed))(jnp.arange(2))


@pytest.mark.parametrize(("sparse", "diagonal"), [(True, True), (False, False)])
def test_rows_with_a_preconditioner(sparse, diagonal):
    rng = np.random.default_rng(0)
    A, root = (rng.normal(size=(m, 6, 2)) @ [1, 1j] for m in (4, 6))
    A[2], b = 0, np.ones(4)
    B = np.diag(rng.uniform(1, 5, 6)) if diagonal else root @ root.conj().T + np.eye(6)
    system = sketches.rows(
        scipy.sparse.csr_array(A) if sparse else A, b, np.diag(B) if diagonal else B
    )
    method, x, z = jaxals.als(2.0, sampler=sampling.cyclic()), np.zeros(6, complex), 0
    for i in [0, 1, 3] * 2:
        direction = np.linalg.solve(B, A[i].conj())
        z = (A[i] @ x - b[i] + z / 2) / (0.5 + A[i] @ direction)
        x -= z * direction
    np.testing.assert_allclose(jaxals.run(method, system, method.init(system, KEY), 8)[0].x, x)
    np.testing.assert_allclose(system.apply_B(x), B @ x)
    with pytest.raises(ValueError, match="B must be positive definite"):
        sketches.rows(A, b, -np.ones(6))


def test_tune_learns_a_preconditioner():
    # These rows are orthogonal in B^-1 for B = diag(scales^2), so that one pass then solves them.
    scales = np.array([1.0, 2, 4])
    A, b, x = problems.planted(problems.spectrum(3, 3, np.ones(3)).A * scales)

    def loss(learned, key):
        system, method = sketches.rows(A, b, B=jnp.exp(learned["log B"])), learned["method"]
        state, _ = jaxals.run(method, system, method.init(system, key), 3)
        return jnp.sum((state.x - x) ** 2)

    method = jaxals.ps(1.0, sampler=sampling.cyclic())
    start = {"log B": np.zeros(3), "method": method, "count": 3}
    learned, losses = jaxals.tune(loss, start, KEY, steps=300, batch=1)
    assert losses[-1] < 1e-6 * losses[0]
    np.testing.assert_allclose(np.diff(learned["log B"]), np.diff(np.log(scales**2)), atol=0.01)
    assert learned["count"] == 3 and learned["method"].rho != 1 and learned["method"].c == 1


def test_tune_picks_entries_by_name():
    def loss(tree, key):
        return (tree["a"] - 3) ** 2 + jnp.sum(tree["b"] ** 2)

    start = {"a": 1.0, "b": np.ones(2)}
    learned, _ = jaxals.tune(loss, start, KEY, params=["a"], batch=1)
    assert learned["a"] == pytest.approx(3, abs=0.01) and learned["b"] is start["b"]
    with pytest.raises(ValueError, match="names nothing"):
        jaxals.tune(loss, start, KEY, params=["c"])
