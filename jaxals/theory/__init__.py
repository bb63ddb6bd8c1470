"""What the theory predicts, as functions."""

from jaxals.theory._solution import solution

__all__ = ["solution"]
