"""The command line."""

from jaxals._cli.program import main
