"""Times of fits to synthetic data, and 100 routing weights beside SciPy's finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxnet as jn
from experiments.benchmarks.timing import begin, first_and_best, row, seconds

RNG = np.random.default_rng(0)


def timed(name, predict, truth, start, sigma, **options):
    data = np.asarray(jax.jit(predict)(truth))
    data, fits = data + RNG.normal(0, sigma, data.shape), []
    first, best = first_and_best(lambda: fits.append(jn.fit(predict, start, data, sigma, **options)), 2)
    row(name, first, best, fits[0].chi2, fits[0].dof)
    return data, best, fits[0].chi2


def filament():
    motor, x = jn.Motor.preset("kip2"), np.linspace(-0.3, 3.1, 60)

    def predict(p):
        rates = {name: p[name] for name in ("entry", "attachment", "end")}
        return jn.observables.intensity(
            motor.replace(**rates), x, 1.0, 2.8, blur=0.073, scale=p["scale"], sites=350
        )

    truth = {"entry": 0.5, "attachment": 2e-3, "end": 1.0, "scale": 1.0}
    timed("Filament, 4 parameters", predict, truth, {name: 3 * value for name, value in truth.items()}, 0.02)


def network():
    net = jn.graphs.erdos_renyi(335, 3.1)

    def predict(p):
        return jn.solve(net, jn.TASEPLK(**p), throw=False).segment_density

    truth, start = {"density": 0.6, "omega": 0.2}, {"density": 0.3, "omega": 0.6}
    timed(f"{net.n_segments} segments, 2 parameters", predict, truth, start, 0.02, bounds={"density": (0, 1)})


def routing():
    """One weight at each of 100 junctions; the others there stay 1."""
    net = jn.graphs.random_regular(100, 3)

    def predict(p):
        weights = jnp.ones(net.n_segments).at[::3].set(p["weight"])
        return jn.solve(net.replace(routing=weights), jn.TASEPLK(0.15, 0.05), throw=False).segment_density

    truth, start = {"weight": RNG.lognormal(0, 0.4, 100)}, {"weight": np.ones(100)}
    data, ours, chi2 = timed("100 routing weights", predict, truth, start, 0.002, starts=1)
    residuals = jax.jit(lambda logs: (predict({"weight": jnp.exp(logs)}) - data) / 0.002)
    residuals(np.zeros(100))

    def stop_at_our_loss(intermediate_result):
        if 2 * intermediate_result.cost <= chi2 * (1 + 1e-6):
            raise StopIteration

    found = []
    theirs = seconds(lambda: found.append(least_squares(residuals, np.zeros(100), callback=stop_at_our_loss)))
    row("The same, by SciPy", "", theirs, 2 * float(found[0].cost), f"ratio {theirs / ours:.1f}")


if __name__ == "__main__":
    begin("Fit", "First call, s", "Later calls, s", "χ²", "Degrees of freedom")
    for case in (filament, network, routing):
        case()
