"""Synthetic traces of a Kip2-like motor, as a microscope with pixels of 133 nm would record them."""

import numpy as np

import jaxnet as jn

MOTOR = jn.Motor(speed=0.105, step=0.008, detachment=0.0073, entry=1.0, attachment=0.004, end=1.2)
OPTICS = {"scale": 2e4, "blur": 0.1}
PIXEL = 0.133


def traces(rng, count, length, concentration=1.0, motor=MOTOR, spread=0.4):
    """A table with the plus ends on the left.

    Filaments differ in brightness by `spread`, lognormally, in background by 10%, and in position by up to
    1.5 pixels. The noise grows with the intensity, and neighbouring pixels share part of it.
    """
    x = np.arange(0, length + 1.3, PIXEL)
    place = length - (x[:, None] - 0.65 - PIXEL * rng.uniform(-1.5, 1.5, count))
    shape = np.asarray(jn.observables.intensity(motor, place, concentration, length, **OPTICS))
    sigma = np.sqrt(np.log(1 + spread**2))
    clean = rng.lognormal(-(sigma**2) / 2, sigma, count) * shape + rng.normal(2000, 200, count)
    noise = rng.normal(size=(len(x) + 1, count))
    return {"x (um)": x, "cell": clean + 2.5 * np.sqrt(clean) * (0.96 * noise[1:] + 0.28 * noise[:-1])}


def table(rng, count, length, concentration=1.0, **more):
    found = traces(rng, count, length, concentration, **more)
    return jn.read_measurements(found, length=length, concentration=concentration, plus_end="left")
