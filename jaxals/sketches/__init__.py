"""Systems: the data A and b with a geometry B and G and a family of sketches S."""

from jaxals.sketches._columns import column_blocks, columns
from jaxals.sketches._coordinates import coordinate_blocks, coordinate_subsets, coordinates
from jaxals.sketches._extended import extended
from jaxals.sketches._gaussian import gaussian, gaussian_ls, gaussian_pd
from jaxals.sketches._general import custom, general
from jaxals.sketches._hadamard import hadamard
from jaxals.sketches._rows import inequalities, row_blocks, row_subsets, rows
from jaxals.sketches._sparse_signs import sparse_signs
from jaxals.sketches._spectral import refinement, spectral
from jaxals.sketches._stream import stream
from jaxals.sketches._system import System

__all__ = [
    "System",
    "column_blocks",
    "columns",
    "coordinate_blocks",
    "coordinate_subsets",
    "coordinates",
    "custom",
    "extended",
    "gaussian",
    "gaussian_ls",
    "gaussian_pd",
    "general",
    "hadamard",
    "inequalities",
    "refinement",
    "row_blocks",
    "row_subsets",
    "rows",
    "sparse_signs",
    "spectral",
    "stream",
]
