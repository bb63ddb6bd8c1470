"""Run by test_meshes.py. Prints how far each divided result is from the undivided one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxals
from jaxals import nonlinear, sampling, sketches, theory

jaxals.configure(devices=2)
jax.config.update("jax_disable_most_optimizations", True)
generator = np.random.default_rng(0)
A, b = generator.normal(size=(12, 4)), generator.normal(size=12)
explicit, keys = jax.make_mesh((2,), ("i",)), jax.random.split(jax.random.key(0))
errors = {}


def divided(array):
    return jax.device_put(array, jax.NamedSharding(explicit, jax.P("i")))


def compare(name, found, expected):
    errors[name] = float(abs(np.asarray(found) - np.asarray(expected)).max())


def ran(system, key, rho=1.0, sampler=None):
    method = jaxals.als(rho, sampler=sampler)
    return jaxals.run(method, system, method.init(system, key), 9)[0].x


def by_hand(rho, b):
    """Nine cyclic steps of ALS."""
    x, z = np.zeros(4), 0.0
    for a, target in zip(A[:9], b[:9], strict=True):
        z = (a @ x - target + z / rho) / (1 / rho + a @ a)
        x = x - z * a
    return x


system, cyclic = sketches.rows(divided(A), divided(b)), sampling.cyclic()
assert system.A.to_dense().sharding.shard_shape(A.shape) == (6, 4)
compare("closure", jax.jit(lambda key: ran(system, key, sampler=cyclic))(keys[0]), by_hand(1, b))
whole = sketches.rows(A, b)
with jax.set_mesh(explicit):
    system = sketches.rows(divided(A), divided(b))
    assert system.A.to_dense().sharding.shard_shape(A.shape) == (6, 4)
    compare("set_mesh", ran(system, jax.random.key(0), sampler=cyclic), by_hand(1, b))
    each = jax.jit(jax.vmap(lambda key: ran(whole, key)))(divided(keys))
compare("vmap", each, [ran(whole, key) for key in keys])

# Both callbacks of the theory, on divided arguments. A step of PS on I halves one of 4 entries.
rate = jax.jit(lambda A, b: theory.exact_rate(jaxals.ps(), sketches.rows(A, b)))
compare("rate", rate(divided(np.eye(4)), divided(b[:4])), 1 - 3 / 16)
sparse = scipy.sparse.csr_array(A)
nearest = jax.jit(lambda b: theory.solution(sketches.rows(sparse, b)))
compare("solution", nearest(divided(b)), np.linalg.lstsq(A, b)[0])


def on_device(rho):
    def total(rho):
        return ran(whole, keys[0], rho, cyclic).sum()

    # The adjoint of an operator and the gradient of f are derivatives, which JAX may sum.
    operator = jaxals.operator(lambda x: rho[0] * (A.T @ x), A.T.shape)
    equations = nonlinear.equations(lambda x, row: row[0] @ x - rho[0] * row[1], (A, b), 4)
    by_rows = jaxals.solve(lambda i: rho[0] * jnp.asarray(A.T)[i], b[:4]).x
    found = jax.grad(total)(rho[0]), jaxals.solve(operator, b[:4]).x, by_rows
    return jax.tree.map(lambda a: a[None], (*found, ran(equations, keys[0], rho[0], cyclic)))


automatic, rhos = jax.sharding.Mesh(jax.devices(), ("i",)), (1.0, 2.0)
mapped = jax.shard_map(on_device, mesh=automatic, in_specs=jax.P("i"), out_specs=jax.P("i"))
slopes, solved, by_rows, stepped = jax.jit(mapped)(jnp.array(rhos))
compare("gradient", slopes, [by_hand(rho + 1e-20j, b).sum().imag / 1e-20 for rho in rhos])
compare("operator", solved, [np.linalg.lstsq(rho * A.T, b[:4])[0] for rho in rhos])
compare("row function", by_rows, solved)
compare("equations", stepped, [by_hand(rho, rho * b) for rho in rhos])


@jax.custom_jvp
def half_square(x):
    return x**2 / 2


half_square.defjvps(lambda dx, _, x: doubled(x) * dx / 2)
doubled = jax.custom_jvp(lambda x: 2 * x)
doubled.defjvps(lambda dx, *_: dx)  # so the rule's curvature is half the function's


def newton(target, system=None):
    system = system or nonlinear.subspaces(lambda x: half_square(x).sum(), 2, 2, safeguard=False)
    return jaxals.sp().step(system, jaxals.sp().init(system, keys[0], target * jnp.ones(2)))[0].x


outside = nonlinear.subspaces(lambda x: half_square(x).sum(), 2, 2, safeguard=False)
for name, step in (("rule", newton), ("rule from outside", lambda t: newton(t, outside))):
    mapped = jax.shard_map(step, mesh=automatic, in_specs=jax.P("i"), out_specs=jax.P("i"))
    compare(name, jax.jit(mapped)(jnp.array(rhos)), [-1, -1, -2, -2])

# Batched calls of LAPACK on both devices would wait for each other for ever.
jax.default_backend = lambda: "gpu"
wide = sketches.row_subsets(generator.normal(size=(400, 200)), np.ones(400), 32)
swept = jaxals.sweep(jaxals.sp(), wide, keys[0], 9, 4).final.x
compare("platform", swept[3], ran(wide, jax.random.fold_in(keys[0], 3), np.inf))
print(json.dumps(errors))
