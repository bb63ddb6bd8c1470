"""Problems by name, for the command line."""

import re
from collections.abc import Callable, Mapping
from types import MappingProxyType

from numpy.typing import DTypeLike

from jaxals.problems._arguments import Seed
from jaxals.problems._collection import bibd, chessboard, trefethen
from jaxals.problems._kernel import kernel
from jaxals.problems._problem import Problem
from jaxals.problems._random import coherent, gaussian, positive_definite
from jaxals.problems._tomography import tomography

NAMES: Mapping[str, str] = MappingProxyType(
    {
        "Trefethen_300": "sparse positive definite, 300 x 300; any Trefethen_N",
        "bibd_16_8": "sparse block design, 120 x 12,870; any bibd_V_K",
        "ch8-8-b1": "sparse chessboard graph, 1,568 x 64, rank 63; any chK-K-b1",
        "gaussian": "standard normal entries, 1,000 x 100; or gaussian:MxN",
        "coherent": "nearly parallel rows, 500 x 50; or coherent:MxN",
        "positive_definite": "condition 100, 100 x 100; or positive_definite:N",
        "tomography": "sparse scan of 48 x 48 pixels from 90 angles; or tomography:SIZE[xANGLES]",
        "kernel": "Gaussian-kernel regression on 500 points; or kernel:N",
    }
)
"""An example of each name that `named` takes, with a description."""

# The pattern's groups are the generator's leading arguments; the last item stands in for them.
_FORMS: tuple[tuple[str, Callable[..., Problem], tuple[int, ...]], ...] = (
    (r"Trefethen_(\d+)", trefethen, ()),
    (r"bibd_(\d+)_(\d+)", bibd, ()),
    (r"ch(\d+)-\1-b1", chessboard, ()),
    (r"gaussian(?::(\d+)x(\d+))?", gaussian, (1000, 100)),
    (r"coherent(?::(\d+)x(\d+))?", coherent, (500, 50)),
    (r"positive_definite(?::(\d+))?", positive_definite, (100,)),
    (r"tomography(?::(\d+)(?:x(\d+))?)?", tomography, ()),
    (r"kernel(?::(\d+))?", kernel, (500,)),
)


def named(name: str, *, seed: Seed = 0, dtype: DTypeLike | None = None) -> Problem:
    """Build a problem from a name such as `ch8-8-b1` or `gaussian:2000x100`; see `NAMES`.

    Raises:
        ValueError: If the name is unknown, or its size is impossible or beyond the memory.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, found {name!r}.")
    for pattern, generator, default in _FORMS:
        if match := re.fullmatch(pattern, name, re.IGNORECASE):
            sizes = [int(size) for size in match.groups() if size] or default
            try:
                return generator(*sizes, seed=seed, dtype=dtype)
            except ValueError as error:
                raise ValueError(f"Cannot build {name!r}: {error}") from None
    known = "".join(f"\n  {example:<18} {text}" for example, text in NAMES.items())
    raise ValueError(f"{name!r} is not the name of a built-in problem. Choose from:{known}")
