"""SP, PS and ALS: one update, with a sampler and a penalty."""

from jaxals._methods.factories import als, ps, ridge, sp
from jaxals._methods.method import Method
from jaxals._methods.penalty import schedule
from jaxals._methods.state import Info, State

__all__ = ["Info", "Method", "State", "als", "ps", "ridge", "schedule", "sp"]
