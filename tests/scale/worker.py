"""One sweep in a process of its own: python worker.py FOLDER PLAN [RANK PORT]."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jaxals


def sweep(**options):
    """Five seeds, which neither two nor four devices share evenly, in tasks of one record."""
    A = np.random.default_rng(0).normal(size=(6, 3))
    system, weights = jaxals.sketches.rows(A, A @ np.ones(3)), np.arange(3.0)
    method, key = jaxals.als(rho=lambda k: 1.0 + k), options.pop("key", jax.random.key(0))

    def record(system, state):
        return jax.nn.relu(weights @ state.x)

    return jaxals.sweep(method, system, key, 4, 5, {"c": [1, 2]}, 2, record, memory=1, **options)


def study(**options):
    """Three runs, each on a matrix of its own."""

    def setup(seed):
        A, b, x = jaxals.problems.gaussian(6, 3, seed=seed)
        return jaxals.als(), jaxals.sketches.rows(A, b), jaxals.metrics.error(x)

    return jaxals.study(setup, jax.random.key(0), 4, 3, every=2, **options)


def die_at(fraction):
    return lambda done: done > fraction and os.kill(os.getpid(), signal.SIGKILL)


def on_meshes(folder):
    jaxals.configure(devices=4)
    jaxals.io.save(folder / "default.npz", sweep())
    mesh = jax.make_mesh((2, 1), ("a", "b"), devices=jax.devices()[2:])
    with jax.set_mesh(mesh):
        jaxals.io.save(folder / "given.npz", sweep(mesh=mesh))
    sweep(checkpoint=folder / "checkpoint.npz", checkpoint_seconds=0, progress=die_at(0.6))


def in_a_pair(folder, rank, port):
    jaxals.configure(devices=1)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=1,
    )
    # Gloo would otherwise listen on the address of the host's name.
    gloo = jax._src.lib._jax.make_gloo_tcp_collectives
    jax._src.lib._jax.make_gloo_tcp_collectives = lambda **given: gloo(
        **given | {"hostname": "127.0.0.1"}
    )
    try:
        sweep(key=jax.random.key(rank))
    except ValueError as error:
        print(error, flush=True)
    options = {"checkpoint": folder / "checkpoint.npz", "checkpoint_seconds": 0}
    jaxals.io.save(folder / f"resumed-{rank}.npz", sweep(**options))
    jaxals.io.save(folder / f"study-{rank}.npz", study(checkpoint=folder / "study.npz"))
    options["checkpoint"] = folder / "pair.npz"
    sweep(**options, progress=die_at(0.25 if rank else 1))


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    plan = {"meshes": on_meshes, "pair": in_a_pair}[sys.argv[2]]
    plan(Path(sys.argv[1]), *map(int, sys.argv[3:]))
