"""ALS written outside the package, in the public protocol: time a step"""

from functools import partial

import jaxals
from benchmarks import steps, sweeps
from benchmarks.timing import Cases
from jaxals import methods


class Own(methods.Update):
    beta: float = 1.0

    def step(self, sketch: methods.Sketch, state: jaxals.State) -> jaxals.State:
        z = sketch.solve(sketch.residual(state.x) + self.beta * sketch.d * state.z)
        return state.replace(x=sketch.move(state.x, z), z=z)


def cases() -> Cases:
    own = methods.from_update(Own())
    yield "dense 3000 x 300", partial(steps.dense, 3000, 300, own)
    yield "sparse 20000 x 2000, 10 a row", partial(steps.sparse, 20_000, 2000, own)
    for m, n, length in ((2000, 100, 20_000), (3000, 300, 10_000)):
        yield f"32 seeds x 32 rho, {m} x {n}", partial(sweeps.dense, m, n, length, own)
    yield "32 x 32, sparse 20000 x 2000", partial(sweeps.sparse, 20_000, 2000, method=own)
