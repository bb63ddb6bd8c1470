"""Many runs of whatever a function makes of a seed and a grid point."""

from jaxals._study.api import study
