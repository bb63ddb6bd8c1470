"""What every family owes under every update and every sampler that applies to it."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxals import metrics, sampling, sketches
from tests.core.reference import (
    FAMILIES,
    KEY,
    UPDATES,
    close,
    method_of,
    minimise,
    normal,
    square,
    stepped,
)

RHO, C = 0.7, 1.3


def samplers(q):
    if q is None:
        return {"uniform": sampling.uniform()}
    return {
        "uniform": sampling.uniform(),
        "convenient": sampling.convenient(),
        "squared_norm": sampling.squared_norm(),
        "weighted": sampling.weighted(np.arange(1.0, q + 1)),
        "cyclic": sampling.cyclic(),
        "shuffled": sampling.shuffled(),
        "fixed": sampling.fixed([q - 1, 0]),
        "greedy": sampling.greedy(),
        "greedy_2": sampling.greedy(min(2, q)),
        "capped": sampling.capped(),
        "quantile": sampling.quantile(),
    }


class Paper:
    """One family's problem in the paper's terms."""

    def __init__(self, name, dtype):
        self.family = family = FAMILIES[name]
        self.A, self.b, self.solution = family.data(dtype)
        self.B = family.B(self.A)
        # Refinement, here with l = 1, keeps A^(l+1) z.
        self.scale = self.A @ self.A if name == "refinement" else None

    def z(self, state):
        z = np.asarray(state.z)
        return z if self.scale is None else np.linalg.solve(self.scale, z)

    def G(self, p):
        return np.eye(p) if self.family.G is None else self.family.G(self.A)

    def S(self, index):
        return self.family.S(self.A, np.asarray(index)[()])

    def following(self, state, index):
        """The next x and z, and half the fall of V at this rho, which eq. 41 says is the loss."""
        x, z, rho, G = np.asarray(state.x), self.z(state), float(state.rho), self.G(len(state.z))
        x1, z1 = minimise(self.A, self.b, self.S(index), self.B, G, x, z, rho)
        return x1, z1, (self.V(x, z, rho) - self.V(x1, z1, rho)) / 2

    def V(self, x, z, rho):
        return square(x - self.solution, self.B) + square(z, self.G(len(z))) / rho

    def check(self, update, before, info, after, tolerance=1e-10):
        x, z, loss = self.following(before, info.index)
        rho, G = float(before.rho), self.G(len(z))
        close(after.x, x, tolerance)
        close(self.z(after), z if update == "als" else 0 * z, tolerance)
        close(after.rho, rho * C, tolerance)
        close(info.loss, loss, 10 * tolerance)

        V, V1 = (self.V(np.asarray(s.x), self.z(s), float(s.rho)) for s in (before, after))
        if update == "als":  # eq. 44
            fall = 2 * float(info.loss) + (1 - 1 / C) * square(z, G) / rho
        else:  # eq. 31
            SA, e = self.S(info.index).conj().T @ self.A, np.asarray(before.x) - self.solution
            M = SA @ np.linalg.solve(self.B, SA.conj().T)
            Z = SA.conj().T @ np.linalg.pinv(G / rho + M) @ SA
            fall = square(e, 2 * Z - Z @ np.linalg.solve(self.B, Z))
        close(V1, V - fall, 10 * tolerance)


def start(update, system):
    z0 = normal(7, system.p, dtype=complex) if update == "als" else None
    return method_of(update, RHO, C).init(system, KEY, normal(6, 5, dtype=complex), z0)


# Compiling each of these combinations would take minutes, so they run op by op. The data are
# complex, since that also finds a missing conjugate.
@pytest.mark.parametrize("name", FAMILIES)
@jax.disable_jit()
def test_steps_solve_the_papers_problems(name):
    paper = Paper(name, complex)
    system = paper.family.build(paper.A, paper.b)
    rules, first = samplers(system.q), {}
    for turn, update in enumerate(UPDATES):
        state = start(update, system)
        for place, (rule, sampler) in enumerate(rules.items()):
            # A rule that sees neither x nor rho is the same under every update: those take turns.
            blind = rule != "uniform" and not (sampler.is_adaptive or sampler.follows_rho)
            if blind and (place + list(FAMILIES).index(name)) % len(UPDATES) != turn:
                continue
            after, info = method_of(update, RHO, C, sampler).step(system, state)
            paper.check(update, state, info, after)
            if rule == "greedy":
                losses = [paper.following(state, i)[2] for i in range(system.q)]
                assert info.index == np.argmax(losses)
            if rule == "uniform":
                first[update] = state, after, paper.S(info.index)

    state = first["als"][1]
    V = paper.V(np.asarray(state.x), paper.z(state), float(state.rho))
    close(metrics.lyapunov(paper.solution)(system, state), V)
    close(metrics.residual()(system, state), np.linalg.norm(paper.A @ state.x - paper.b))

    with jax.disable_jit(False):
        for state, after, S in first.values():
            general = sketches.general(paper.A, paper.b, S[None], paper.B, paper.G(system.p))
            # SP and PS are ALS at z = 0, which saves compiling them.
            method = method_of("als", float(state.rho))
            close(stepped(method, general, 1, state.x, z0=paper.z(state))[0][1].x, after.x)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.sparse])
@jax.disable_jit()
def test_sparse_steps_solve_them_too(name):
    paper = Paper(name, complex)
    system = paper.family.build(scipy.sparse.csr_array(paper.A), paper.b)
    state, sampler = start("als", system), sampling.greedy() if system.q else None
    after, info = method_of("als", RHO, C, sampler).step(system, state)
    paper.check("als", state, info, after)


@pytest.mark.parametrize("name", FAMILIES)
def test_under_jit_and_vmap_in_both_precisions(name):
    for dtype, tolerance in ((np.float32, 1e-4), (np.float64, 1e-10)):
        paper = Paper(name, dtype)

        def step(b, rho, paper=paper):
            system = paper.family.build(paper.A, b)
            method = method_of("als", rho, C)
            (before, after), (info,) = stepped(method, system, 1, np.ones(5), z0=np.ones(system.p))
            return before.replace(key=None), info, after.replace(key=None)

        with jax.numpy_dtype_promotion("strict"):
            batch = jax.jit(jax.vmap(step))(np.stack([-paper.b, paper.b]), dtype([2, RHO]))
        before, info, after = jax.tree.map(lambda leaf: np.asarray(leaf)[1], batch)
        assert after.x.dtype == after.z.dtype == after.rho.dtype == info.loss.dtype == dtype
        paper.check("als", before, info, after, tolerance)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if not family.finite])
def test_a_rule_that_cannot_apply_is_refused(name):
    family = FAMILIES[name]
    with jax.disable_jit():
        system = family.build(*family.data(complex)[:2])
    for rule, sampler in samplers(3).items():
        if rule != "uniform":
            with pytest.raises(ValueError, match="draws a fresh one at each step"):
                method_of("als", sampler=sampler).init(system, KEY)
