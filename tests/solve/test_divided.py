"""Data that are divided over devices, in a process that has two."""

import json
import subprocess
import sys

PROGRAM = """
import json, jax, numpy as np, jaxals
jaxals.configure(devices=2)
jax.config.update("jax_disable_most_optimizations", True)
generator = np.random.default_rng(0)
G, b = generator.normal(size=(40_000, 32)), generator.normal(size=40_000)
mix = np.geomspace(1, 1e-9, 32)[:, None] * generator.normal(size=(32, 32))
A, x = G @ mix, np.linalg.solve(mix, np.linalg.lstsq(G, b)[0])
automatic = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
explicit = jax.make_mesh((2,), ("rows",))

def on(mesh, array):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P("rows")))

def each(B):
    return jaxals.lstsq(A, B[0]).x[None]

found = {"explicit": jaxals.lstsq(on(explicit, A), on(explicit, b)).x}
with jax.set_mesh(explicit):
    found["set_mesh"] = jaxals.lstsq(on(explicit, A), on(explicit, b)).x
found["jit"] = jax.jit(jaxals.lstsq)(on(automatic, A), b).x
divided = jax.shard_map(each, mesh=automatic, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
found["shard_map"] = np.asarray(jax.jit(divided)(np.stack([b, 2 * b])))[1] / 2
size = np.linalg.norm(x)
print(json.dumps({name: np.linalg.norm(np.asarray(v) - x) / size for name, v in found.items()}))
"""


def test_ill_conditioned_least_squares_on_a_mesh():
    errors = json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], timeout=240))
    assert set(errors) == {"explicit", "set_mesh", "jit", "shard_map"}
    assert max(errors.values()) < 1e-5
