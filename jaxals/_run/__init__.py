"""Many steps as one compiled loop."""

from jaxals._run.api import checked_record, run, warn_unless_finite
from jaxals._run.loops import Runner

__all__ = ["Runner", "checked_record", "run", "warn_unless_finite"]
