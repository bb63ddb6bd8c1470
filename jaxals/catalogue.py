"""The paper's methods by name, in plain, penalty and augmented form, and those from other work."""

import dataclasses
import difflib
import re
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals import _matrices, methods, sampling, sketches, theory
from jaxals._tools import checks
from jaxals.methods._method import Method
from jaxals.sketches import System

__all__ = ["ENTRIES", "OTHERS", "Entry", "build", "find"]

_SIZE = 8
_TAU = 10
_FORMS = {"sp": ("", ""), "ps": ("penalty-", "P"), "als": ("augmented-", "A")}


@dataclasses.dataclass(frozen=True)
class Entry:
    """One named method.

    Attributes:
        name: Such as "augmented-sampling-kaczmarz-motzkin".
        abbreviation: Such as "ASKM", or None.
        plain: The name of the same method under SP, with no penalty.
        update: The name of its function in `jaxals.methods`; in `ENTRIES`, "sp", "ps" or "als".
        family: The name of its function in `jaxals.sketches`.
        rule: "uniform", "convenient", "greedy" (among tau sketches) or "motzkin" (among all).
        options: What `build` takes for it besides rho, c and the options of every method.
    """

    name: str
    abbreviation: str | None
    plain: str
    update: str
    family: str
    rule: str
    options: tuple[str, ...]


class _Row(NamedTuple):
    name: str
    abbreviation: str | None
    family: str
    rule: str
    synonyms: tuple[str, ...] = ()


_ROWS = (
    _Row("kaczmarz", None, "rows", "convenient"),
    _Row("randomized-kaczmarz", "RK", "rows", "uniform"),
    _Row("sampling-kaczmarz-motzkin", "SKM", "rows", "greedy"),
    _Row("motzkin", "M", "rows", "motzkin"),
    _Row("block-kaczmarz", None, "row_subsets", "uniform", ("randomized-block-kaczmarz",)),
    _Row("stochastic-descent", None, "general", "convenient"),
    _Row("greedy-stochastic-descent", None, "general", "greedy"),
    _Row("spectral-descent", None, "spectral", "convenient"),
    _Row("sampling-spectral-descent", "SSD", "spectral", "greedy"),
    _Row(
        "coordinate-newton",
        None,
        "coordinate_subsets",
        "uniform",
        ("coordinate-newton-descent", "newton-descent", "randomized-newton"),
    ),
    _Row(
        "cd-pd",
        None,
        "coordinates",
        "convenient",
        ("coordinate-descent", "cd-positive-definite", "randomized-coordinate-descent"),
    ),
    _Row("randomized-cd-pd", "RCD-PD", "coordinates", "uniform"),
    _Row("sampling-cd-pd", "SCD-PD", "coordinates", "greedy"),
    _Row("motzkin-cd-pd", "MCD-PD", "coordinates", "motzkin"),
    _Row("cd-ls", None, "columns", "convenient", ("cd-least-squares",)),
    _Row("randomized-cd-ls", "RCD-LS", "columns", "uniform", ("rcd-least-square",)),
    _Row("sampling-cd-ls", "SCD-LS", "columns", "greedy"),
    _Row("motzkin-cd-ls", "MCD-LS", "columns", "motzkin"),
    _Row(
        "gaussian-kaczmarz",
        None,
        "gaussian",
        "uniform",
        ("gaussian-pursuit", "random-gaussian-pursuit"),
    ),
    _Row("gaussian-pd", None, "gaussian_pd", "uniform", ("gaussian-positive-definite",)),
    _Row("gaussian-ls", None, "gaussian_ls", "uniform", ("gaussian-least-square",)),
    _Row("iterative-refinement", None, "refinement", "uniform"),
)

_OTHER_ROWS = (
    _Row("hadamard-kaczmarz", None, "hadamard", "uniform"),
    _Row("count-sketch-kaczmarz", None, "sparse_signs", "uniform"),
)
# Updates with no penalty- or augmented- form, all on rows: (name, factory, options, synonyms).
_UPDATES = (
    ("point-saga", "point_saga", (), ()),
    ("nesterov", "nesterov", ("mu", "nu"), ("accelerated-kaczmarz",)),
    ("adaptive-nesterov", "nesterov", (), ()),
    ("conjugate", "conjugate", ("memory",), ("conjugate-kaczmarz",)),
    ("sparse-kaczmarz", "sparse", ("threshold",), ("sparse",)),
)

_FAMILY_OPTIONS = {
    "hadamard": ("size",),
    "sparse_signs": ("size", "nonzeros"),
    "row_subsets": ("size",),
    "coordinate_subsets": ("size",),
    "general": ("vectors", "B"),
    "gaussian": ("size", "B", "cov"),
    "gaussian_pd": ("size",),
    "gaussian_ls": ("size",),
}


def _spelling(name: str) -> str:
    letters = re.sub(r"[\W_]", "", name.lower())
    return letters.replace("randomized", "random").replace("squares", "square")


def _three_forms(rows: tuple[_Row, ...]) -> Iterator[tuple[Entry, tuple[str, ...]]]:
    """The plain, penalty and augmented entry of each row, with their synonyms."""
    for row in rows:
        options = _FAMILY_OPTIONS.get(row.family, ()) + ("tau",) * (row.rule == "greedy")
        for update, (prefix, letter) in _FORMS.items():
            short = row.abbreviation and letter + row.abbreviation
            entry = Entry(prefix + row.name, short, row.name, update, row.family, row.rule, options)
            yield entry, tuple(prefix + synonym for synonym in row.synonyms)


_PAPERS = dict(_three_forms(_ROWS))
_OTHERS = dict(_three_forms(_OTHER_ROWS)) | {
    Entry(name, None, name, update, "rows", "uniform", options): synonyms
    for name, update, options, synonyms in _UPDATES
}
_SPELLINGS = {
    _spelling(name): entry
    for entry, synonyms in (_PAPERS | _OTHERS).items()
    for name in (entry.name, entry.abbreviation or entry.name, *synonyms)
}

ENTRIES: Mapping[str, Entry] = MappingProxyType({entry.name: entry for entry in _PAPERS})
"""Every method of the paper, by its name."""

OTHERS: Mapping[str, Entry] = MappingProxyType({entry.name: entry for entry in _OTHERS})
"""The methods from other work, by their names. `find` and `build` know them too."""


def find(name: str) -> Entry:
    """The entry for a name or an abbreviation. Case, blanks and hyphens do not matter."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'ASKM', got {name!r}")
    if entry := _SPELLINGS.get(_spelling(name)):
        return entry
    near = difflib.get_close_matches(_spelling(name), _SPELLINGS, n=1)
    hint = f"did you mean {_SPELLINGS[near[0]].name!r}? " if near else ""
    raise ValueError(f"no method has the name {name!r}; {hint}`jaxals list` prints every name")


def build(name: str, A: Any, b: Any, **options: Any) -> tuple[Method, System]:
    """The method and the system that a name stands for.

    Args:
        name: Anything that `find` knows.
        A: An m x n matrix.
        b: A vector of length m.
        **options: `rho` and `c` in the penalty and augmented forms; the keyword options of
            `jaxals.als`; and those of the entry. `size` is the block size (8, or 1 for Gaussian
            sketches), `tau` the greedy rule's sample (10), and `B` and `cov` those of
            `sketches.gaussian`. `vectors`, of shape (q, m), holds the s_i of stochastic descent;
            by default they are 2 min(m, n) random unit vectors, the same at every call.
            Nesterov's `mu` and `nu` come from `theory.acceleration` unless both are given, and
            the `threshold` of sparse Kaczmarz is 1.

    Returns:
        `(method, system)`, in the order in which `run` and `sweep` take them.
    """
    entry = find(name)
    for option in ("size", "tau", "vectors", "B", "cov", "rho", "c", "sampler"):
        taken = option in entry.options or (option in ("rho", "c") and entry.update != "sp")
        if option in options and not taken:
            hint = f"; penalty-{entry.plain} does" if option in ("rho", "c") else ""
            raise TypeError(f"{entry.name} takes no {option}{hint}")
    of_family = _FAMILY_OPTIONS.get(entry.family, ())
    own = {option: options.pop(option) for option in of_family if option in options}
    system = _system(entry.family, A, b, own)
    sampler = _sampler(entry.rule, options.pop("tau", None), system)
    sampler.check(system)
    return method_on(system, entry, sampler, **options), system


def method_on(system: System, entry: Entry, sampler: sampling.Sampler, **options: Any) -> Method:
    """An entry's update on any system and under any sampler."""
    if "mu" in entry.options and not {"mu", "nu"} <= options.keys():
        # A rule with no probabilities, such as shuffling, gets the constants of uniform draws.
        known = (
            system.q is not None and sampler.probabilities(system, jax.numpy.ones(())) is not None
        )
        rho, rule = options.get("rho", np.inf), sampler if known else None
        mu, nu = theory.acceleration(system, rho, rule, key=jax.random.key(0))
        options = {"mu": mu, "nu": nu} | options
    defaults = {"threshold": 1.0} if "threshold" in entry.options else {}
    return getattr(methods, entry.update)(sampler=sampler, **defaults | options)


def _system(family: str, A: Any, b: Any, options: dict[str, Any]) -> System:
    if family in ("row_subsets", "coordinate_subsets", "general", "hadamard", "sparse_signs"):
        A, b = _matrices.as_system_data(A, b)
        if family == "general":
            options["S"] = _vectors(options.pop("vectors", None), *A.shape)[:, :, None]
        else:
            options.setdefault("size", min(_SIZE, A.shape[0]))
    return getattr(sketches, family)(A, b, **options)


def _vectors(given: Any, m: int, n: int) -> Any:
    if given is None:
        # With only rank(A) vectors the sketched system would be badly conditioned.
        drawn = np.random.default_rng(0).standard_normal((2 * min(m, n), m))
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
    vectors = checks.numbers("vectors", given)
    if vectors.ndim != 2 or vectors.shape[1] != m:
        raise ValueError(f"vectors must have shape (q, {m}), one s_i a row, got {vectors.shape}")
    return vectors


def _sampler(rule: str, tau: int | None, system: System) -> sampling.Sampler:
    if rule == "greedy":
        return sampling.greedy(min(_TAU, system.q or 1) if tau is None else tau)
    return sampling.greedy() if rule == "motzkin" else getattr(sampling, rule)()
