# %% [markdown]
# # From traced filaments to a micrograph, and back
#
# We draw twelve synthetic microtubules in a field of 6 µm. With your own, start from
# `jn.read_filaments("cell.am")`. At a crossing a motor goes straight on, switches filament, or leaves.

# %%
import warnings

import jax
import numpy as np
from matplotlib import pyplot as plt
from scipy.ndimage import gaussian_filter

import jaxnet as jn

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(4)
centres, angles = rng.uniform(2, 4, (12, 2)), rng.uniform(0, 2 * np.pi, 12)
headings = np.c_[np.cos(angles), np.sin(angles)]
mesh = jn.Network.from_filaments(np.stack([centres - 1.8 * headings, centres + 1.8 * headings], 1))

truth = {"attachment": 0.001, "switch": 0.3}
motor = jn.Motor(speed=0.1, step=0.008, attachment=truth["attachment"], detachment=0.02, end=0.6)
net = mesh.crossed(switch=truth["switch"], detach=0.1)

# %% [markdown]
# The data come from the lattice itself, at 5 nM, and so know nothing of the theory. A `Motor`'s `end` rate
# is in 1/s, and the lattice counts time in steps.

# %%
length = float(net.length[net.filament >= 0].mean())
sites = round(length / motor.step)
model, tips = motor.model(5.0, sites * motor.step), net.opened(exit=motor.end * motor.step / motor.speed)
with warnings.catch_warnings(action="ignore"):
    run = jn.simulate(tips, model, sites=sites, time=6e4, warmup=1e4, key=0, replicas=2)
jn.plot.network(tips, run)

# %% [markdown]
# A camera with pixels of 0.1 µm sees each motor through a blur of 0.12 µm. It counts 100 photons from
# each, over a background of 50, with their Poisson noise.

# %%
places, motors = [mesh.positions], [run.junction_density]
for k in np.flatnonzero(net.filament >= 0):
    (start, end), density = net.path(k), run.profile(k)[0]
    places.append(start + np.outer((np.arange(len(density)) + 0.5) / len(density), end - start))
    motors.append(density)
x, y = np.concatenate(places).T
borders = np.linspace(-0.05, 5.95, 601)
fine = np.histogram2d(y, x, [borders, borders], weights=np.concatenate(motors))[0]
counts = rng.poisson(50 + 100 * gaussian_filter(fine, 12).reshape(60, 10, 60, 10).sum((1, 3)))

# %% [markdown]
# `observables.image` predicts that picture, and has derivatives, so `fit` takes the micrograph as it is.
# The brightness of one motor is fitted too.


# %%
def predict(p):
    crossed, rates = mesh.crossed(p["switch"], detach=0.1), motor.replace(attachment=p["attachment"])
    optics = {"pixel": 0.1, "blur": 0.12, "shape": (60, 60), "scale": p["scale"], "background": 50}
    return jn.observables.image(rates, crossed, 5.0, **optics)


sigma = np.sqrt(gaussian_filter(counts.astype(float), 0.7))  # a pixel's own count would weigh its own noise
start = {"attachment": 0.003, "switch": 0.1, "scale": 70.0}
result = jn.fit(predict, start, counts, sigma, bounds={"switch": (0, 0.9)}, starts=1, profile=False)
print(result)
for name, value in truth.items():
    print(f"{name}: bias {result.params[name] / value - 1:+.1%}, error {result.stderr[name] / value:.1%}")
    assert abs(result.params[name] / value - 1) < 0.15

_, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
pictures = {"synthetic micrograph": counts, "fit": result.prediction, "residual / σ": result.residuals}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.figure.colorbar(ax.imshow(picture, origin="lower", extent=(0, 6, 0, 6), cmap="magma"))
    ax.set(title=title, xlabel="x (µm)", ylabel="y (µm)")

# %% [markdown]
# The errors hold the photon noise alone. The bias also has that of mean field, which neglects correlations
# at the crossings, and of a simulation of finite length.
