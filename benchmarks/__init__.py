"""Times jaxals beside its peers: `python -m benchmarks --help`."""
