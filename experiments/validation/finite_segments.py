"""The finite-length laws of one segment against simulation, over a grid of boundary rates."""

import itertools
import warnings

import numpy as np

import jaxnet as jn

RATES = (0.1, 0.25, 0.7)


def simulated(sites, alpha, beta, model):
    """The two junctions are the first and the last site."""
    q = getattr(model, "q", 0.0)
    if isinstance(model, jn.TASEPLK):
        model = jn.TASEPLK(model.density, model.omega * (sites - 2) / sites)
    net = jn.Network.from_edges([0], [1]).opened(alpha * (1 - q), beta * (1 - q))
    with warnings.catch_warnings(action="ignore"):
        run = jn.simulate(net, model, sites=sites - 2, time=1500 * sites, key=0, replicas=32, progress=False)
    return (
        np.r_[run.junction_density[0], run.site_density, run.junction_density[1]],
        run.current,
        run.density_error,
    )


def predicted(sites, alpha, beta, model):
    if isinstance(model, jn.TASEPLK):
        return jn.segment.tasep_lk(alpha, beta, model.density, model.omega, sites=sites)
    q = getattr(model, "q", 0.0)
    return jn.segment.pasep(alpha * (1 - q), beta * (1 - q), 0.0, 0.0, q, sites=sites)


if __name__ == "__main__":
    models = {
        "TASEP": jn.TASEP(),
        "PASEP, q = 0.1": jn.PASEP(q=0.1),
        "PASEP, q = 0.5": jn.PASEP(q=0.5),
        "PASEP, q = 0.9": jn.PASEP(q=0.9),
        "TASEP-LK, Ω = 0.1": jn.TASEPLK(0.4, 0.1),
        "TASEP-LK, Ω = 1": jn.TASEPLK(0.7, 1.0),
    }
    print("| Model | Sites | Mean density | Profile | Current | Noise |\n|---|---|---|---|---|---|")
    for (name, model), sites in itertools.product(models.items(), (20, 100)):
        errors = []
        for alpha, beta in itertools.product(RATES, RATES):
            (profile, current, noise), law = (f(sites, alpha, beta, model) for f in (simulated, predicted))
            errors.append(
                [
                    law.density - profile.mean(),
                    np.linalg.norm(law.profile() - profile) / sites**0.5,
                    law.current / current - 1,
                    noise,
                ]
            )
        density, shape, flow, noise = np.sqrt(np.mean(np.square(errors), 0))
        print(f"| {name} | {sites} | {density:.3f} | {shape:.3f} | {flow:.1%} | {noise:.3f} |", flush=True)
