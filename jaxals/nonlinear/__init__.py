"""The paper's four extensions, as systems on which the usual updates and samplers run."""

from jaxals.nonlinear._equations import equations, inequalities
from jaxals.nonlinear._inverse import inverse
from jaxals.nonlinear._polyak import polyak
from jaxals.nonlinear._subspaces import subspaces

__all__ = ["equations", "inequalities", "inverse", "polyak", "subspaces"]
