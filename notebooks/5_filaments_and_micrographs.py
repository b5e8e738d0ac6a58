# %% [markdown]
# # From the microscope to a motor
#
# A laboratory has a micrograph, the filaments that it traced in ImageJ, and tracks of single molecules at a
# low concentration. We first make those three files, all synthetic, and then fit one motor to them.
#
# ## Making the files
#
# Twelve microtubules lie in a field of 64 pixels of 0.1 µm. A rectangle has slipped into the RoiSet.

# %%
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import roifile
import tifffile
from scipy.ndimage import gaussian_filter

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

rng, scratch, pixel = np.random.default_rng(4), tempfile.TemporaryDirectory(), 0.1
folder, angles = Path(scratch.name), rng.uniform(0, 2 * np.pi, 12)
centres, headings = rng.uniform(22, 42, (12, 2)), np.c_[np.cos(angles), np.sin(angles)]
lines = np.stack([centres - 18 * headings, centres + 18 * headings], 1)
rois = [roifile.ImagejRoi.frompoints(line, name=f"filament {k}") for k, line in enumerate(lines)]
for roi in rois:
    roi.roitype = roifile.ROI_TYPE.POLYLINE
rois.append(roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, right=9, bottom=9, name="background"))
roifile.roiwrite(folder / "RoiSet.zip", rois)

truth = jn.Motor(speed=0.1, step=0.008, attachment=0.001, detachment=0.02, end=0.6)

# %% [markdown]
# The micrograph is one moment of the lattice itself, at 5 nM, and so knows nothing of the theory. The camera
# sees each motor through a blur of 0.12 µm, and counts 200 photons from it over a background of 50.

# %%
mesh = jn.Network.from_filaments(lines * pixel)
lattice = jn.lattice.advance(jn.lattice.init(mesh, truth.at(5.0), key=0), 600.0, 1)
sites = [np.linspace(*mesh.path(k)[[0, -1]], 2 * n + 1)[1::2] for k, n in enumerate(lattice.sites) if n]
x, y = np.concatenate([*sites, mesh.positions])[np.r_[lattice.occupancy, lattice.junction_density > 0]].T
fine = np.histogram2d(y, x, [np.linspace(-0.05, 6.35, 641)] * 2)[0]
counts = rng.poisson(50 + 200 * gaussian_filter(fine, 12).reshape(64, 10, 64, 10).sum((1, 3)))
calibration = {"imagej": True, "resolution": (1 / pixel, 1 / pixel), "metadata": {"unit": "micron"}}
tifffile.imwrite(folder / "cell.tif", counts.astype(np.uint16), **calibration)

# %% [markdown]
# At 0.1 nM motors seldom meet. Each lands somewhere, and is seen every 2 s until it detaches, bleaches or
# reaches the plus end. Tracks of under three frames are not found.

# %%
spots, duration, bleaching = [], 600.0, 0.01
for track in range(rng.poisson(truth.attachment * 0.1 * 12 * 3.6 / truth.step * duration)):
    k, landed, along = rng.integers(12), rng.uniform(0, duration), rng.uniform(0, 3.6)
    lost = min(landed + rng.exponential(1 / (truth.detachment + bleaching)), duration)
    times = np.arange(2 * np.ceil(landed / 2), lost, 2)
    along += truth.step * np.cumsum(rng.poisson(truth.speed / truth.step * np.diff(times, prepend=landed)))
    places = rng.normal(pixel * lines[k, 0] + np.outer(along, headings[k]), 0.02)
    seen = [(track, time, *place) for time, place in zip(times, places[along < 3.6], strict=False)]
    spots += seen * (len(seen) >= 3)
pd.DataFrame(spots, columns=["track", "time (s)", "x (um)", "y (um)"]).to_csv(
    folder / "tracks.csv", index=False
)

# %% [markdown]
# ## Fitting them
#
# The lines are in pixels, minus end first. The image states its own pixel size, and the tracks need it too.

# %%
with warnings.catch_warnings(action="ignore"):  # of the rectangle, which printing the network also shows
    net = jn.read_filaments(folder / "RoiSet.zip", polarity="listed")
image = jn.read_measurements(folder / "cell.tif", net=net, concentration=5.0)
film = {"duration": duration, "bleaching": bleaching, "pixel": pixel}
tracks = jn.read_measurements(folder / "tracks.csv", net=net, concentration=0.1, **film)
scratch.cleanup()
print(net, image, tracks, sep="\n\n")

# %% [markdown]
# A steady state has no clock, so the image alone fixes only ratios of rates. The tracks give the speed, and
# the image the rate at which motors leave a plus end.

# %%
fit = jn.fit_motor([image, tracks], jn.Motor(step=0.008))
print(fit.summary().partition("Held fixed")[0])
for name in ("speed", "attachment", "detachment", "end"):
    assert abs(fit.params[name] - getattr(truth, name)) < 3 * fit.stderr[name]
_ = jn.plot.motor_fit(fit)

# %% [markdown]
# The residual is the motors' own graininess, which the intervals allow for. With the motor, the traced
# network gives the traffic at any other concentration.

# %%
_ = jn.plot.network(net, jn.solve(net, fit.motor.at(0.5, unit=pixel)), log=True, crossings=True)
