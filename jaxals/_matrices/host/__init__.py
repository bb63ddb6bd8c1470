"""Matrices as NumPy sees them, for the solvers. Vectors are columns, in double precision."""

from jaxals._matrices.host.base import Entries, HostMatrix, Products
from jaxals._matrices.host.dense import COPY_ENTRIES, Array, Bands
from jaxals._matrices.host.sparse import Compressed
