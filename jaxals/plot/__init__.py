"""Views of sweep results.

Matplotlib is imported when a function draws, and none of its settings is changed.
"""

from jaxals.plot._convergence import convergence
from jaxals.plot._map import parameter_map
from jaxals.plot._records import steps_to
from jaxals.plot._style import COLORS, decorate, legend, style

__all__ = ["COLORS", "convergence", "decorate", "legend", "parameter_map", "steps_to", "style"]
