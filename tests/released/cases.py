"""The runs whose results are kept in `files`. They use only what the first release offers."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxals
from jaxals import metrics, sampling, sketches
from tests.core.reference import FAMILIES, KEY, method_of, normal

STEPS = 12
SAMPLERS = {
    "uniform": sampling.uniform,
    "convenient": sampling.convenient,
    "squared_norm": sampling.squared_norm,
    "weighted": lambda: sampling.weighted(np.arange(1.0, 8)),
    "cyclic": sampling.cyclic,
    "shuffled": sampling.shuffled,
    "fixed": lambda: sampling.fixed([2, 0, 1]),
    "greedy": sampling.greedy,
    "greedy_2": lambda: sampling.greedy(2),
    "capped": sampling.capped,
    "quantile": sampling.quantile,
}
OPTIONS = {
    "plain": {},
    "relaxation": {"relaxation": 1.4},
    "momentum": {"momentum": 0.3},
    "adaptive": {"momentum": "adaptive"},
    "bounds": {"bounds": (-0.2, 0.4)},
    "average": {"average": 3},
    "all": {"relaxation": 0.8, "momentum": 0.3, "bounds": (-0.2, 0.4), "average": 0},
}


def system_of(family):
    """A family on data that no x fits, so that no run comes to rest."""
    if family in FAMILIES:
        A = FAMILIES[family].data()[0]
        return FAMILIES[family].build(A, normal(8, len(A)))
    A, b = normal(1, 7, 70 if family == "long_rows" else 5), normal(8, 7)
    A[3] = 0
    if family == "sparse_rows":
        return sketches.rows(scipy.sparse.csr_array(np.where(abs(A) > 0.4, A, 0)), b)
    if family == "dependent_blocks":
        A[1] = 2 * A[0]
        return sketches.row_blocks(A, b, 4)
    return getattr(sketches, family.removeprefix("long_"))(A, b)


def _runs():
    others = ["long_rows", "sparse_rows", "dependent_blocks", "inequalities", "extended"]
    for family in [*FAMILIES, *others]:
        finite = FAMILIES[family].finite if family in FAMILIES else family != "extended"
        for update in ("sp", "ps", "als", "ridge")[: 3 + finite]:
            yield family, update, "uniform", "plain"
    for sampler in list(SAMPLERS)[1:]:
        yield "sparse_rows", "als", sampler, "plain"
    for option in list(OPTIONS)[1:]:
        yield "sparse_rows", "als", "uniform", option
    yield from [
        ("row_blocks", "ps", "capped", "plain"),
        ("columns", "als", "greedy", "average"),
        ("inequalities", "ridge", "greedy", "relaxation"),
        ("general", "ridge", "greedy", "average"),
        ("columns", "als", "uniform", "momentum"),
        ("column_blocks", "sp", "uniform", "adaptive"),
        ("extended", "ps", "uniform", "momentum"),
        ("extended", "sp", "uniform", "bounds"),
        ("long_rows", "ps", "shuffled", "relaxation"),
    ]


RUNS = ["-".join(run) for run in _runs()]
# These have something in `state.memory`, and are also saved halfway.
SAVED = [run for run in RUNS if not run.endswith(("plain", "relaxation", "bounds"))] + [
    "rows-ridge-uniform-plain",
    "columns-ps-uniform-plain",
    "extended-als-uniform-plain",
]


def setup(run):
    family, update, sampler, option = run.split("-")
    return method_of(update, 0.7, 1.1, SAMPLERS[sampler](), **OPTIONS[option]), system_of(family)


def contents(system, state):
    memory = {f"memory.{name}": value for name, value in state.memory.items() if name != "age"}
    return {"x": state.x, "z": state.z, "rho": state.rho, **memory}


def trajectory(run):
    """The last state, and the course of every array in it."""
    method, system = setup(run)
    every = STEPS if "long" in run else 1  # steps go in groups only between two records
    return jaxals.run(method, system, method.init(system, KEY), STEPS, every, contents)


class Backwards(sampling.Sampler):
    stride: int

    def draw(self, system, tick):
        return (-self.stride * tick.count % system.q).astype(jnp.int32)


def _sweep(family, method, **changes):
    usual = {"key": KEY, "steps": 8, "seeds": 2, "grid": {"relaxation": [0.5, 1.0]}, "every": 2}
    usual |= {"record": metrics.error(np.ones(5)), "memory": 1}
    return {"method": method, "system": system_of(family)} | usual | changes


# The arguments of each sweep, and the fraction at which it was stopped.
SWEEPS = {
    "rows": (lambda: _sweep("sparse_rows", jaxals.als(0.7, 1.1), x0=np.ones(5)), 0.3),
    "columns": (lambda: _sweep("columns", jaxals.ps(momentum=0.3, average=2)), 0.1),
    "general": (lambda: _sweep("general", jaxals.ridge(sampler=sampling.quantile())), 0.8),
    "extended": (lambda: _sweep("extended", jaxals.sp(), keep="moments"), 0.3),
    "custom": (lambda: _sweep("custom", jaxals.als(jaxals.schedule([0, 5], [1, 9]))), 0.5),
    "gaussian": (lambda: _sweep("gaussian", jaxals.sp(), record=None), 1.0),
    "spectral": (lambda: _sweep("spectral", jaxals.ps(), keep="moments"), 0.1),
    "functions": (
        lambda: _sweep(
            "rows",
            jaxals.als(lambda k: 1 + 0.5 * k, sampler=Backwards(2)),
            record=lambda system, state: {"top": state.x.max(), "z": state.z},
        ),
        0.4,
    ),
}


def results(sweep):
    found = sweep.mean() if sweep.final is None else (sweep.values, sweep.final.x)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])


def parameters(function):
    """Each parameter as [name, kind, default]."""
    return [
        [each.name, each.kind.name, "" if callable(each.default) else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]
