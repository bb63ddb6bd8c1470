"""Updates and methods as a user would write them, and every update again in NumPy."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxals
from jaxals import methods


class Damped(methods.Update):
    """ALS, with only the share beta of z carried over."""

    beta: float = dataclasses.field(default=0.5, metadata={"range": "[0, 1]"})

    def step(self, sketch, state):
        u = sketch.solve(sketch.residual(state.x) + self.beta * sketch.d * sketch.apply_G(state.z))
        return state.replace(x=sketch.move(state.x, u), z=u)


class Extrapolated(methods.Update):
    """Two steps along one sketch, from a point beyond x."""

    gamma: float = 0.3

    def init(self, system, x):
        return {"previous": x}

    def step(self, sketch, state):
        y = state.x + self.gamma * (state.x - state.memory["previous"])
        for _ in range(2):
            y = sketch.move(y, sketch.solve(sketch.residual(y)))
        return state.replace(x=y, memory={"previous": state.x})


class Twice(methods.Update):
    """Two steps along one sketch, with a weight that falls with the step number."""

    def step(self, sketch, state):
        y = sketch.move(state.x, sketch.solve(sketch.residual(state.x)) / (1 + state.count))
        u = sketch.solve(sketch.residual(y))
        return state.replace(x=sketch.move(y, u), z=state.z + u)


FACTORIES = {
    "sp": lambda rho, c, sampler, **options: jaxals.sp(sampler, **options),
    "ps": jaxals.ps,
    "als": jaxals.als,
    "ridge": jaxals.ridge,
    "damped": lambda *given, **options: methods.from_update(Damped(), *given, **options),
    "extrapolated": lambda *given, **more: methods.from_update(Extrapolated(), *given, **more),
    "twice": lambda *given, **options: methods.from_update(Twice(), *given, **options),
}


def by_hand(update, A, b, B, G, sketches, labels, rho, c=1.0, omega=1.0, beta=0.0, bounds=None):
    """The last x of a run from zero along the matrices S in `sketches`."""
    x = previous = np.zeros(A.shape[1], A.dtype)
    z, Y = np.zeros(len(G)), {}
    for k, (S, label) in enumerate(zip(sketches, labels, strict=True)):
        d, SA = 0 if update == "sp" else 1 / (rho * c**k), S.conj().T @ A
        D = np.linalg.solve(B, SA.conj().T)
        H, Sb, y = np.linalg.pinv(d * G + SA @ D, rcond=1e-11), S.conj().T @ b, x
        if update == "extrapolated":
            y = x + 0.3 * (x - previous)
        if update in ("extrapolated", "twice"):
            y = y - omega * D @ H @ (SA @ y - Sb) / (1 + k * (update == "twice"))
        carried = {"als": z, "damped": 0.5 * z, "ridge": -Y.get(label, 0 * z)}.get(update, 0 * z)
        z = H @ (SA @ y - Sb + d * G @ carried)
        Y[label] = Y.get(label, 0) + omega * z
        x, previous = y - omega * D @ z + beta * (x - previous), x
        x = x if bounds is None else np.clip(x, *bounds)
    return x


class Shrunk(jaxals.Method):
    """A subclass with a step of its own."""

    factor: float

    def step(self, system, state):
        state, info = super().step(system, state)
        return state.replace(x=self.factor * state.x), info


def shrunk(factor=0.9, rho=0.7):
    return Shrunk(**vars(jaxals.als(rho)), factor=factor)


class Walk(NamedTuple):
    x: jax.Array
    key: jax.Array
    count: jax.Array


class Landweber(NamedTuple):
    """A method that owes nothing to the library: noisy gradient steps."""

    rate: float

    def init(self, system, key):
        return Walk(jnp.zeros(system.A.shape[1]), key, jnp.zeros((), int))

    def step(self, system, state):
        key, draw = jax.random.split(state.key)
        slope = system.A.adjoint_times(system.A @ state.x - system.b)
        x = state.x - self.rate * jax.random.uniform(draw) * slope
        return Walk(x, key, state.count + 1), None
