"""All that leans on JAX's extension and experimental interfaces, or on how XLA compiles.

No other package may, so this is the place to look when a new JAX breaks or slows something.
"""
