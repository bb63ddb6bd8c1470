"""Prints the tables of choosing.md."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import jaxals
from jaxals import metrics, plot, problems, sampling, sketches, theory

SEEDS = 16


def row(name: str, values: Iterable[Any], form: str = ".2g") -> None:
    print(f"| {name} |", " | ".join(format(float(value), form) for value in values), "|")


def runs(method: jaxals.Method, system: sketches.System, x: Any, steps: int) -> jaxals.SweepResult:
    key, record = jax.random.key(0), metrics.error(x)
    return jaxals.sweep(method, system, key, steps, seeds=SEEDS, every=10, record=record)


def consistent() -> None:
    A, b, _ = problems.gaussian(200, 20)
    twins = np.repeat(A[::2], 2, axis=0) + 1e-3 * A
    mixed = np.random.default_rng(0).permutation(twins)
    blocks = [sketches.row_blocks(M, M.sum(axis=1), 4) for M in (twins, mixed)]
    for system in sketches.rows(A, b), *blocks:
        plain = np.log(theory.exact_rate(jaxals.sp(), system))
        for update in jaxals.ps, jaxals.als:
            rates = [theory.exact_rate(update(scaled / 20), system) for scaled in (0.1, 1, 10, 100)]
            row(f"{update.__name__}, p = {system.p}", plain / np.log(rates), ",.2f")


def noisy() -> None:
    A, b, x = problems.noisy(problems.gaussian(200, 20), 0.1)
    system, budgets = sketches.rows(A, b), np.array([100, 1000, 10_000])
    methods = {"sp": jaxals.sp(), "greedy": jaxals.sp(sampling.greedy(10))}
    for update in jaxals.ps, jaxals.als:
        methods |= {f"{update.__name__} {s}": update(s / 20) for s in (1, 0.1, 0.01)}
    for name, method in methods.items():
        row(name, np.sqrt(runs(method, system, x, 10_000).mean()[budgets // 10] / (x @ x)), ".3f")
    row("least squares", [np.linalg.norm(theory.solution(system) - x) / np.linalg.norm(x)], ".3f")


def least_squares() -> None:
    A, b, _ = problems.noisy(problems.gaussian(200, 20), 0.1)
    best, key = np.linalg.lstsq(A, b)[0], jax.random.key(0)
    for name, method, family in [
        ("rows", jaxals.sp(), sketches.rows),
        (
            "ps, averaged",
            jaxals.ps(1 / 20, sampler=sampling.convenient(), average=1000),
            sketches.rows,
        ),
        ("columns", jaxals.sp(), sketches.columns),
        ("extended", jaxals.sp(), sketches.extended),
    ]:
        system, errors = family(A, b), []
        for steps in 10_000, 1_000_000:
            state, _ = jaxals.run(method, system, method.init(system, key), steps)
            x = state.x if method.average is None else state.x_mean
            errors.append(np.linalg.norm(x - best) / np.linalg.norm(best))
        row(name, errors, ".1e")


def noise_level() -> None:
    rule, rhos, key = sampling.shuffled(), np.geomspace(1e-3, 1, 13), jax.random.key(0)
    for level in (0.02, 0.05):
        A, b, x = problems.noisy(problems.tomography(48, 180), level)
        system, steps, noise = sketches.rows(A, b), 5 * len(b), 1.05 * np.linalg.norm(A @ x - b)
        tried = [jaxals.ps(rho, sampler=rule) for rho in (np.inf, *rhos)]
        states = [jaxals.run(each, system, each.init(system, key), steps)[0] for each in tried]
        states.append(jaxals.discrepancy(tried[0], system, key, steps, noise, rhos=rhos)[1])
        errors = [np.linalg.norm(state.x - x) / np.linalg.norm(x) for state in states]
        row(f"{level:.0%}", [errors[0], errors[-1], min(errors[1:-1])], ".3f")


def samplers() -> None:
    A, _, x = problems.gaussian(200, 20)
    lengths = np.random.default_rng(1).lognormal(sigma=1.5, size=(200, 1))
    matrices = A, lengths * A, problems.coherent(200, 20).A
    for name, method, size in [
        ("uniform", jaxals.sp(), 1),
        ("squared_norm", jaxals.sp(sampling.squared_norm()), 1),
        ("shuffled", jaxals.sp(sampling.shuffled()), 1),
        ("greedy(10)", jaxals.sp(sampling.greedy(10)), 1),
        ("greedy()", jaxals.sp(sampling.greedy()), 1),
        ("greedy(), relaxed", jaxals.sp(sampling.greedy(), relaxation=1.5), 1),
        ("blocks of 5", jaxals.sp(), 5),
    ]:
        counts = []
        for A in matrices:
            system = sketches.rows(A, A @ x) if size == 1 else sketches.row_blocks(A, A @ x, size)
            counts.append(np.median(plot.steps_to(runs(method, system, x, 10_000), 1e-12 * x @ x)))
        row(name, counts, ",.0f")


if __name__ == "__main__":
    jaxals.configure(devices=1)
    for table in consistent, noisy, noise_level, least_squares, samplers:
        print(f"\n{table.__name__}")
        table()
