"""SP, PS and ALS: one update, with a sampler and a penalty."""

from jaxals._methods.factories import als, ps, ridge, sp
from jaxals._methods.method import Method, check_method
from jaxals._methods.penalty import schedule
from jaxals._methods.state import Info, State

__all__ = ["Info", "Method", "State", "als", "check_method", "ps", "ridge", "schedule", "sp"]
