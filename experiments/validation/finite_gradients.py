"""Derivatives of finite-length solves against central differences, on a thirteenth of the stress set."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxnet as jn
from experiments import stress_set

STEP = 1e-6


def value_and_slope(case, sites, t):
    """Current and mean square density, as all parameters and the sites shrink by the factor 1 − t."""

    def value(t):
        model, shrunk = jax.tree.map(lambda v: v * (1 - t), (case.model, sites))
        state = jn.solve(case.net, model, sites=shrunk)
        return jnp.stack([state.current, jnp.mean(state.segment_density**2)])

    return jax.jvp(value, (t,), (jnp.ones_like(t),))


def error(case, sites):
    at = functools.partial(value_and_slope, case, sites)
    (above, _), (_, slope), (below, _) = (at(np.float64(t)) for t in (STEP, 0, -STEP))
    return float(jnp.abs(slope - (above - below) / (2 * STEP)).max())


if __name__ == "__main__":
    for kind, sites in itertools.product(stress_set.KINDS, (20.0, 400.0)):
        cases = [c for c in itertools.islice(stress_set.cases(kind), 0, None, 13) if c.net.n_segments <= 640]
        # At K = 1, a branch of TASEP-LK that reaches ½ is on a phase line, and has no derivative.
        cases = [c for c in cases if (kind, c.model.density) != ("TASEPLK", 0.5)]
        errors = [error(case, np.float64(sites)) for case in cases]
        print(
            f"{kind}, {sites:.0f} sites, {len(cases)} cases: median error {np.median(errors):.0e}, "
            f"largest {np.max(errors):.0e} ({cases[np.argmax(errors)]})",
            flush=True,
        )
