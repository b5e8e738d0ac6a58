"""The main paths as numbers. As a program, it prints them, for a test that runs it on the plain path."""

import json
import sys

import jax
import numpy as np

import jaxnet as jn
from tests.support import IRREGULAR, RING


def numbers():
    def current(omega):
        return jn.solve(IRREGULAR, jn.TASEPLK(0.6, omega)).current

    def scanned(q):
        return jax.lax.map(lambda v: jn.solve(RING, jn.PASEP(0.2, v)).current ** 2, q * np.ones(2))[0]

    def refused(x):
        try:
            return float(jax.jit(jax.grad(jn.theory.omega_c))(x))
        except (RuntimeError, ValueError) as error:
            return float("must be" in str(error))

    def predict(p):
        return jn.solve(IRREGULAR, jn.TASEPLK(0.6, p["omega"]), throw=False).current

    found = {
        "solve": current(0.1),
        "grad": jax.grad(current)(0.1),
        "vmap": jax.vmap(current)(np.array([0.1, 0.2])),
        "in a scan": jax.grad(scanned)(0.2),
        "curvature in a scan": jax.jacfwd(jax.grad(scanned))(0.2),
        "finite": jn.solve(IRREGULAR, jn.TASEP(0.4), sites=20).segment_density,
        "evolve": jn.evolve(RING, jn.TASEPLK(0.6, 0.5), [10.0], start=0.0).density,
        "simulate": jn.simulate(RING, jn.TASEPLK(0.5, 0.1), sites=4, time=2e3, key=0).current,
        "sweep": jn.sweep(RING, jn.TASEP, density=[0.1, 0.7]).current.values,
        "fit": jn.fit(predict, {"omega": 0.15}, current(0.1), 1e-4, starts=1).params["omega"],
        "refusal": refused(-1.0),
        "curvature": jax.grad(jax.grad(lambda q: jn.solve(IRREGULAR, jn.PASEP(0.1, q)).current))(0.2),
        "correlations": jax.value_and_grad(
            lambda d: jn.solve(IRREGULAR, jn.TASEP(d), correlations=True).current
        )(0.02),
        "boundary": jax.value_and_grad(lambda q: jn.regime_boundaries(IRREGULAR, jn.PASEP, q=q).all_ld_below)(
            0.1
        ),
    }
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert "jaxnet._compiled.operation" not in sys.modules
    print(json.dumps(numbers()))
