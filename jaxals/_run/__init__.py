"""Many steps as one compiled loop."""

from jaxals._run.api import check_run, checked_record, run
from jaxals._run.choice import code_of, loop_for
from jaxals._run.explanation import explain
from jaxals._run.failures import first_failure, warn_if_failed
from jaxals._run.loop import Iteration, Loop, Record, has_own_step, started
