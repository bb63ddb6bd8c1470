"""What a sweep or a study returns, and its tables."""

from jaxals._results.result import SweepResult
