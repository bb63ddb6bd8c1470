"""Run by test_sharded.py on four CPU devices. Prints what each compiled program holds on one."""

import json

import jax
import numpy as np

import jaxals
from jaxals import problems, sketches

jaxals.configure(devices=4)
A, b, x = problems.gaussian(100_000, 32)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
shards = jax.device_put(A, jax.NamedSharding(mesh, jax.P("rows")))
method = jaxals.als(sampler=jaxals.sampling.cyclic())


def run(A, b):
    system = sketches.row_blocks(A, b, 2)
    return jaxals.run(method, system, method.init(system, jax.random.key(0)), 500)[0].x


def solve(A, b):
    return jaxals.solve(A, b, rtol=1e-9).x


report = {}
for function in (run, solve):
    program = jax.jit(function).lower(shards, b).compile()
    memory = program.memory_analysis()
    report[function.__name__] = {
        "share": (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / A.nbytes,
        "error": float(abs(program(shards, b) - x).max()),
    }
print(json.dumps(report))
