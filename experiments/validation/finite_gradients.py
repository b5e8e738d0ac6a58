"""Two derivatives of finite solves against central differences, on a sample of the stress set."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxnet as jn
from experiments import stress_set

STEP = 1e-5
EVERY, LARGEST = 13, 512  # networks up to this many segments share their compiled code


def errors(net, model, sites):
    """For the current and the mean square density, as all parameters and the sites shrink by 1 − t."""

    def value(t):
        shrunk, fewer = jax.tree.map(lambda v: v * (1 - t), (model, np.float64(sites)))
        state = jn.solve(net, shrunk, sites=fewer)
        return jnp.stack([state.current, jnp.mean(state.segment_density**2)])

    def with_slope(t):
        return jnp.stack(jax.jvp(value, (t,), (jnp.ones_like(t),)))

    found = jax.jvp(with_slope, (np.float64(0),), (np.float64(1),))[1]
    differences = (with_slope(np.float64(STEP)) - with_slope(np.float64(-STEP))) / (2 * STEP)
    return np.max(np.abs(found - differences) / (1 + np.abs(found)), 1)


def report(name, found):
    first, second = (f"median {np.median(v):.0e}, largest {np.max(v):.0e}" for v in np.transpose(found))
    print(f"{name}, {len(found)} cases. First: {first}. Second: {second}", flush=True)


if __name__ == "__main__":
    for kind, sites in itertools.product(stress_set.KINDS, (20, 400)):
        cases = [
            c for c in itertools.islice(stress_set.cases(kind), 0, None, EVERY) if c.net.n_segments <= LARGEST
        ]
        report(f"{kind}, {sites} sites", [errors(case.net, case.model, sites) for case in cases])
