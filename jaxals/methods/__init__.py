"""Updates: the paper's, those that it is compared with, and the protocol for your own."""

from jaxals.methods._augmented_lagrangian_sketching import als
from jaxals.methods._conjugate import conjugate
from jaxals.methods._factory import from_update
from jaxals.methods._nesterov import nesterov
from jaxals.methods._penalty_sketching import ps
from jaxals.methods._point_saga import point_saga
from jaxals.methods._ridge import ridge
from jaxals.methods._sketch import Sketch
from jaxals.methods._sketch_and_project import sp
from jaxals.methods._sparse_kaczmarz import sparse
from jaxals.methods._update import Update

__all__ = [
    "Sketch",
    "Update",
    "als",
    "conjugate",
    "from_update",
    "nesterov",
    "point_saga",
    "ps",
    "ridge",
    "sp",
    "sparse",
]
