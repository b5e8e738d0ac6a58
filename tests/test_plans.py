"""Plans of images. Those of tracks are beside the fits of pauses. All data are synthetic."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._laboratory.fluctuations import CELLS, SETTLED, Walk
from tests.support import compilations

KIP = jn.Motor(speed=0.1, step=0.008, attachment=0.008, detachment=0.03, end=0.6)
# The settings, and the scatter of 100 fits of simulated images, by `experiments.validation.inference`.
FITTED = {
    "profile": ({"concentration": 1, "length": 2}, {"attachment": 0.083, "end": 0.218}),
    "kymograph": (
        {"concentration": 2, "length": 4, "duration": 100, "interval": 1},
        {"speed": 0.168, "attachment": 0.108, "detachment": 0.163},
    ),
}


@pytest.mark.parametrize("end", [0.6, 12.0], ids=["jam", "none"])
def test_the_number_of_motors_strays_as_on_the_lattice(end):
    motor, net = KIP.replace(end=end), jn.Network.from_filaments([[(0, 0), (2, 0)]])
    run = jn.simulate(net, motor.at(2.0), time=1e5, warmup=300, interval=50, key=0)
    filled = np.asarray(run.profiles(CELLS)[0])
    steady = Walk.at(np.r_[filled, run.junction_density[1]], motor, 2.0, 2.0).over(SETTLED).added
    variance = steady.sum() * 2.0 / CELLS / motor.step
    assert variance == pytest.approx(run.tracks.groupby("time (s)").size().var(), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITTED)
def test_a_plan_foresees_how_fits_scatter_and_compiles_once(kind):
    settings, scatter = FITTED[kind]
    plan = jn.precision(KIP, kind, **settings)
    np.testing.assert_allclose([plan[name] for name in scatter], [*scatter.values()], rtol=0.25)
    with compilations() as compiled:
        lengths = [7, 6, 3, 5, settings["length"]]
        grid = jn.precision(KIP, kind, **settings | {"length": lengths, "scale": [3, 300]})
    assert not compiled
    np.testing.assert_allclose(grid.isel(length=-1, scale=1).to_array(), plan.to_array(), rtol=1e-6)
    assert (grid.sel(scale=3) > grid.sel(scale=300)).to_array().all()
    blurred = jn.precision(KIP, kind, **settings, blur=0.5)  # which lights all of the image's margin
    assert np.isfinite(blurred.to_array()).all()
    nearly_empty = jn.precision(KIP, kind, **settings | {"concentration": 1e-4})
    assert (nearly_empty.to_array() > 5).all()


@pytest.mark.slow
def test_a_plan_needs_no_float64():
    settings, scatter = FITTED["kymograph"]
    with jax.enable_x64(False):
        plan = jn.precision(KIP, "kymograph", **settings)
    np.testing.assert_allclose([plan[name] for name in scatter], [*scatter.values()], rtol=0.25)


def test_too_large_an_image_is_refused():
    with pytest.raises(ValueError, match=r"1,000,002 frames.*limit is 20,000"):
        jn.precision(KIP, "kymograph", concentration=1, length=4, duration=1e3, interval=1e-3)
