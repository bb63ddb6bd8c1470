"""Updates: SP, PS, ALS and ridge, and the protocol in which to write your own."""

from jaxals.methods._augmented_lagrangian_sketching import als
from jaxals.methods._factory import from_update
from jaxals.methods._penalty_sketching import ps
from jaxals.methods._ridge import ridge
from jaxals.methods._sketch import Sketch
from jaxals.methods._sketch_and_project import sp
from jaxals.methods._update import Update

__all__ = ["Sketch", "Update", "als", "from_update", "ps", "ridge", "sp"]
