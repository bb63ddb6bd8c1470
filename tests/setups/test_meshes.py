"""Explicit meshes and `shard_map`: their types here, and their values on two devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import methods, nonlinear, sampling, sketches, theory

A = np.random.default_rng(0).normal(size=(12, 4))


def ran(method, system, key):
    return jaxals.run(method, system, method.init(system, key), 8)[0].x


CASES = {
    "subsets": lambda rho, b, key: ran(jaxals.sp(), sketches.row_subsets(A, rho * b, 2), key),
    "hadamard": lambda rho, b, key: ran(methods.conjugate(1, rho), sketches.hadamard(A, b, 2), key),
    "sparse": lambda rho, b, key: ran(
        jaxals.ps(rho, sampler=sampling.squared_norm()),
        sketches.rows(scipy.sparse.csr_array(A), b),
        key,
    ),
    "given method": lambda rho, b, key: jaxals.solve(A, b, method=jaxals.als(rho), key=key).x,
    "theory": lambda rho, b, key: theory.expected_error(jaxals.als(rho), sketches.rows(A, b), 2),
    "newton": lambda rho, b, key: ran(
        jaxals.ps(rho), nonlinear.subspaces(lambda x: jnp.sum((A @ x - b) ** 4), 4, 2), key
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_result_varies_with_each_argument_inside_shard_map(case):
    def on_device(scale):
        given = 1.0, jnp.ones(12), jax.random.key(0)
        moved = scale[0], scale[0] * given[1], jax.random.fold_in(given[2], scale[0].astype(int))
        for place in range(2 if case == "theory" else 3):
            result = CASES[case](*given[:place], moved[place], *given[place + 1 :])
            assert jax.typeof(result).manual_axis_type.varying == {"i"}
        return scale

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("i",))
    divided = jax.shard_map(on_device, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    jax.eval_shape(divided, jnp.ones(1))


def test_two_devices_give_the_results_of_one():
    here = Path(__file__).parent
    output = subprocess.check_output(
        [sys.executable, here / "two_devices.py"],
        env=os.environ | {"PYTHONPATH": str(here.parent.parent)},
        timeout=240,
    )
    errors = json.loads(output)
    assert len(errors) == 12
    assert {name: error for name, error in errors.items() if not error < 1e-9} == {}
