"""The block sizes that a solve tries, from small and cheap to large and robust."""

import math
from typing import Any, NamedTuple

import numpy as np

_SMALL = 32  # up to this many unknowns or equations, one block may span them all
_LARGEST = {"rows": 1024, "columns": 1024, "coordinates": 3072}
_POOL_BYTES = 2**30  # for the stored factors, and again for a copy of the sampled rows


class Stage(NamedTuple):
    """One way to take steps. Each of its rounds draws and factors a new pool of blocks.

    Attributes:
        family: "rows", "coordinates" or "columns".
        size: The lines in a block.
        blocks: The blocks that share no line: a sample of the lines, or all of them.
        layers: How many such sets the pool holds. Overlapping sets converge far faster than one.
        sampled: Whether the pool holds only a sample of the lines.
        copied: Whether that sample is copied out, so that it stays in cache.
        momentum: Whether the steps use adaptive momentum.
        penalty: 1/rho, for lines scaled to M_ii = 1.
        final: Whether no stage follows.
    """

    family: str
    size: int
    blocks: int
    layers: int
    sampled: bool
    copied: bool
    momentum: bool
    penalty: float
    final: bool

    @property
    def passes(self) -> int:
        """The most passes over the pool in a round: enough to repay its factorisations."""
        return min(48, max(12, self.size // 6))

    def describe(self) -> str:
        """The stage in words."""
        update = f"PS (rho = {1 / self.penalty:.0e} / M_ii)" if self.penalty else "SP"
        among = f" from samples of {self.size * self.blocks}" if self.sampled else ""
        momentum = ", adaptive momentum" if self.momentum else ""
        return f"{update} on random blocks of {self.size} {self.family}{among}{momentum}"


def plan(family: str, shape: tuple[int, int], dtype: Any, sparse: bool) -> tuple[Stage, ...]:
    """The stages for a matrix whose `shape[0]` lines each have `shape[1]` entries."""
    (count, length), rank, width = shape, min(shape), np.dtype(dtype).itemsize
    if rank <= _SMALL:
        sizes = [min(count, 2 * _SMALL)]
    else:
        # A block stays well short of the rank: factoring it must not be a direct solve.
        most = min(_LARGEST[family], 2 * rank // 3)
        # Coordinate blocks need no product to form, so they can start far larger.
        first = min(rank // 4, 12 * math.isqrt(rank), 2048)
        first = first if family == "coordinates" else min(rank // 8, 128)
        first = max(16, min(first, 32) if sparse else first)
        middle = [round((first * most) ** 0.5)] if most > 5 * first else []
        sizes = [first, *middle, most]

    stages = []
    for level, size in enumerate(sizes):
        room = max(1, _POOL_BYTES // (width * size**2))
        blocks = -(-count // size)
        wanted = min(room, max(4, -(-(6 + 3 * level) * rank // size)))
        sampled = 2 * wanted <= blocks or room < blocks
        blocks = wanted if sampled else blocks
        # With several times more lines than their rank, one set of blocks is varied enough.
        alone = sampled or blocks == 1 or count >= 6 * rank
        stages.append(
            Stage(
                family=family,
                size=size,
                blocks=blocks,
                layers=1 if alone else max(1, min(room // blocks, 3)),
                sampled=sampled,
                copied=sampled
                and family == "rows"
                and not sparse
                and blocks * size * length * width <= _POOL_BYTES,
                momentum=blocks > 1 and (level > 0 or not sampled),
                # Just enough for Cholesky to pass through dependent lines.
                penalty=0.0 if size == 1 else (8 * size + 256) * float(np.finfo(dtype).eps),
                final=level == len(sizes) - 1,
            )
        )
    return tuple(stages)
