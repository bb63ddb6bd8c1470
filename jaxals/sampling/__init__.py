"""Samplers: the rules that give each step its sketch."""

from jaxals.sampling._adaptive import capped, greedy, quantile
from jaxals.sampling._independent import convenient, squared_norm, uniform, weighted
from jaxals.sampling._ordered import cyclic, fixed, shuffled
from jaxals.sampling._sampler import Sampler, Scores, Tick

__all__ = [
    "Sampler",
    "Scores",
    "Tick",
    "capped",
    "convenient",
    "cyclic",
    "fixed",
    "greedy",
    "quantile",
    "shuffled",
    "squared_norm",
    "uniform",
    "weighted",
]
