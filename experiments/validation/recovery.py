"""Fits to lattice simulations, and the coverage of their intervals.

Each synthetic data set is the simulation with fresh noise, so coverage includes the theory's own error.
"""

import sys
import warnings

import numpy as np

import jaxnet as jn

NET, SITES, RNG = jn.graphs.erdos_renyi(20, 5, seed=1), 50, np.random.default_rng(0)
KIP2, X = jn.Motor.preset("kip2"), np.linspace(-0.2, 1.4, 40)


def report(name, predict, truth, measured, sigma, sets):
    start = {k: 10 * v for k, v in truth.items()}

    def fitted():
        return jn.fit(predict, start, measured + RNG.normal(0, sigma, len(measured)), sigma, throw=False)

    first = fitted()
    found = (f"{k} {first.params[k]:.4g} ± {first.stderr[k]:.2g} (true {v:g})" for k, v in truth.items())
    print(f"{name}: {', '.join(found)}; χ² {first.chi2:.0f} on {first.dof}", flush=True)
    if sets:
        fits = [fitted() for _ in range(sets)]
        for name, value in truth.items():
            share = np.mean([f.intervals[name][0] < value < f.intervals[name][1] for f in fits])
            print(f"  {name}: {share:.1%} of {sets} intervals cover the truth", flush=True)


def on_network(kind, truth):
    """With error bars of 0.03 but no added noise, so that a miss is the theory's own."""
    run = jn.simulate(NET, kind(**truth), sites=SITES, time=1.5e5, key=0, progress=False)
    bounds = {name: (0, 1) for name in truth if name != "omega"}
    for correlations in (False, True):

        def predict(p, correlations=correlations):
            return jn.solve(
                NET, kind(**p), sites=SITES, correlations=correlations, throw=False
            ).segment_density

        clean = jn.fit(predict, truth, run.segment_density, 0.03, bounds=bounds, starts=1, profile=False)
        misses = (f"{k} {clean.params[k]:.4g} ± {clean.stderr[k]:.2g} (true {v:g})" for k, v in truth.items())
        print(
            f"{kind.__name__}, correlations {correlations}: {', '.join(misses)}; χ² {clean.chi2:.1f}",
            flush=True,
        )


def on_filament(sets):
    truth, hop, sites = {"entry": 0.8, "attachment": 0.01, "end": 1.5}, KIP2.speed / KIP2.step, 150
    model = KIP2.replace(**truth).model(1.0, (sites - 2) * KIP2.step)
    net = jn.Network.from_edges([0], [1]).opened(truth["entry"] / hop, truth["end"] / hop)
    run = jn.simulate(net, model, sites=sites - 2, time=3e5, key=0, replicas=8, progress=False)
    filled = np.r_[run.junction_density[0], run.site_density, run.junction_density[1]]
    kernel = np.exp(-0.5 * ((X[:, None] - (np.arange(sites) + 0.5) * KIP2.step) / 0.073) ** 2)
    blurred = kernel @ filled * KIP2.step / (0.073 * np.sqrt(2 * np.pi))

    def predict(p):
        return jn.observables.intensity(KIP2.replace(**p), X, 1.0, sites * KIP2.step, blur=0.073, sites=sites)

    report("Filament", predict, truth, blurred, 0.03, sets)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    on_network(jn.PASEP, {"density": 0.4, "q": 0.5})
    on_network(jn.TASEPLK, {"density": 0.6, "omega": 0.15})
    on_filament(int(sys.argv[1]) if sys.argv[1:] else 200)
