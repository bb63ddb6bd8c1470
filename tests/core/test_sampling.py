"""Each rule draws what it says, as often as it says."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.stats

import jaxals
from jaxals import sampling, sketches
from tests.core.reference import FAMILIES, KEY, close, indices_of, stepped

A, B = FAMILIES["rows"].data()[:2]
SIZES = (A**2).sum(axis=1)
LOSSES = B**2 / (1 / 0.2 + SIZES)  # of PS at rho = 0.2 and x = 0
RANKS = np.argsort(np.argsort(LOSSES))


def draws(sampler, system, count=24_000):
    """What steps 0, 1, ... of one run would take, each from x = 0."""
    method = jaxals.ps(0.2, sampler=sampler)

    @jax.jit
    def indices(method, system):
        state = method.init(system, KEY)
        counts = jax.numpy.arange(count, dtype=state.count.dtype)
        return jax.vmap(lambda k: method.step(system, state.replace(count=k))[1].index)(counts)

    return np.asarray(indices(method, system))


def assert_frequencies(found, weights):
    weights = np.asarray(weights, float)
    counts, possible = np.bincount(found, minlength=len(weights)), weights > 0
    assert len(counts) == len(weights) and not counts[~possible].any()
    expected = len(found) * weights[possible] / weights.sum()
    assert scipy.stats.chisquare(counts[possible], expected).pvalue > 1e-4


def best_of(tau):
    """The chance that each row has the largest loss in a random set of tau."""
    return np.array([math.comb(rank, tau - 1) for rank in RANKS]) / math.comb(7, tau)


def capped(theta, tau1, tau2):
    level = (theta * best_of(tau1) + (1 - theta) * best_of(tau2)) @ LOSSES
    return np.where(level <= LOSSES, LOSSES, 0)


@pytest.mark.parametrize(
    ("rule", "arguments", "weights"),
    [
        (sampling.uniform, (), np.ones(7)),
        (sampling.squared_norm, (), SIZES),
        (sampling.convenient, (), 1 + 0.2 * SIZES),
        (sampling.weighted, ([3, 0, 1, 0.1, 5, 2, 0],), [3, 0, 1, 0.1, 5, 2, 0]),
        (sampling.greedy, (3,), best_of(3)),
        (sampling.capped, (0.1,), capped(0.1, 7, 1)),
        (sampling.capped, (0.3, 3, 2), capped(0.3, 3, 2)),
        (sampling.quantile, (0.5,), np.argsort(np.argsort(B**2 / SIZES)) < 4),
    ],
)
def test_frequencies_of_pairs_of_steps(rule, arguments, weights):
    found = draws(rule(*arguments), sketches.rows(A, B))
    assert_frequencies(found, weights)
    assert_frequencies(7 * found[::2] + found[1::2], np.outer(weights, weights).ravel())


def test_the_convenient_rule_measures_sketches_in_b_and_g():
    family = FAMILIES["general"]
    SA = [family.S(A, i).T @ A for i in range(3)]
    sizes = [
        np.trace(np.linalg.solve(family.G(A), R @ np.linalg.solve(family.B(A), R.T))) for R in SA
    ]
    assert_frequencies(draws(sampling.convenient(), family.build(A, B)), 1 + 0.2 * np.array(sizes))


def test_orders():
    system = sketches.rows(A, B)
    assert draws(sampling.cyclic(), system, 9).tolist() == [0, 1, 2, 3, 4, 5, 6, 0, 1]
    assert draws(sampling.fixed([4, 4, 1]), system, 5).tolist() == [4, 4, 1, 4, 4]


class Bare(sketches.System):
    """q sketches that cost nothing to build."""

    p = 1

    @property
    def q(self):
        return len(self.b)

    def residual(self, sketch, x):
        return x

    def gram(self, sketch):
        return self.b[:1, None]

    def move(self, sketch, x, u):
        return x


def bare(q):
    return Bare(sketches.gaussian_ls(np.ones((1, 1)), [1]).A, np.ones(q))


@pytest.mark.parametrize("q", [2, 3, 5])
def test_every_order_of_a_small_shuffle_is_equally_likely(q):
    orders = {order: i for i, order in enumerate(itertools.permutations(range(q)))}
    passes = draws(sampling.shuffled(), bare(q), q * 30_000).reshape(-1, q)
    assert_frequencies([orders[tuple(order)] for order in passes.tolist()], np.ones(len(orders)))


@pytest.mark.parametrize("q", [37, 257])
def test_a_long_shuffle_is_a_permutation_with_no_favoured_neighbours(q):
    passes = draws(sampling.shuffled(), bare(q), q * 1000).reshape(-1, q)
    assert (np.sort(passes) == np.arange(q)).all()
    assert_frequencies(np.diff(passes).ravel() % q, np.arange(q) > 0)


@pytest.mark.parametrize(("m", "size"), [(3, 2), (7, 3), (40, 2)])
def test_every_subset_in_every_order_is_equally_likely(m, size):
    sets = {rows: i for i, rows in enumerate(itertools.permutations(range(m), size))}
    found = draws(None, sketches.row_subsets(np.ones((m, 1)), np.ones(m), size), 50_000)
    assert_frequencies([sets[tuple(rows)] for rows in found.tolist()], np.ones(len(sets)))


def test_a_weight_of_zero_is_never_drawn_and_small_weights_are(optimised):
    weights = np.zeros(7_000_000, np.float32)
    weights[:5_000_000], weights[0] = 1e-7, 2
    found = draws(sampling.weighted(weights), bare(len(weights)))
    parts = np.where(found == 0, 0, 1 + found // 1_000_000)
    assert_frequencies(parts, [2, 0.1, 0.1, 0.1, 0.1, 0.1, 0, 0])
    assert set(draws(sampling.weighted([0, 1, 0]), bare(3))) == {1}


def test_ties_under_the_capped_rule():
    system, method = sketches.rows(np.eye(8), np.ones(8)), jaxals.sp(sampling.capped())
    runs = [stepped(method, system, 10, key=jax.random.key(seed)) for seed in (0, 0, 1)]
    first, again, other = (indices_of(infos)[:8] for _, infos in runs)
    assert first == again != other and sorted(first) == list(range(8))
    close(runs[0][0][-1].x, np.ones(8), 0)
    assert runs[0][1][-1].loss == 0


def test_gaussian_sketches_have_the_given_covariance():
    cov = A @ A.T  # singular
    S = draws(None, sketches.gaussian(A, B, cov=cov))[:, :, 0]
    assert (abs(S.T @ S / len(S) - cov) < 0.04 * np.sqrt(np.outer(SIZES, SIZES))).all()
