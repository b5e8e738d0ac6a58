# %% [markdown]
# # Gallery
#
# Kip3 on synthetic filaments, in µm. Each function of `jn.plot` takes Matplotlib axes, and returns them.

# %%
import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

centres, angles = np.random.default_rng(1).uniform(2, 4, (8, 2)), np.arange(8) * 0.8
half = 2 * np.c_[np.cos(angles), np.sin(angles)]
net = jn.Network.from_filaments(np.stack([centres - half, centres + half], 1)).crossed(0.3, 0.1)
motor = jn.Motor.preset("kip3").replace(end=0.3)


def two_panels():
    return plt.subplots(1, 2, figsize=(10, 4), layout="constrained")[1]


# %% [markdown]
# ## The steady state, and why each segment has its phase

# %%
state, (left, right) = jn.solve(net, motor.at(2.0)), two_panels()
jn.plot.network(net, state, left)
jn.plot.effective_rates(state, motor.at(2.0), right)
state.by_filament(net).to_dataframe().round(2)

# %% [markdown]
# ## A series of concentrations

# %%
table, (left, right) = jn.sweep(net, motor.at, concentration=np.linspace(0.1, 20, 30)), two_panels()
jn.plot.current(table, left)
_ = jn.plot.phase_fractions(table, right)

# %% [markdown]
# ## A jam grows, in theory and on the lattice

# %%
filament, (left, right) = jn.Network.from_filaments([[(0, 0), (3, 0)]]), two_panels()
film = jn.evolve(filament, motor.at(2.0), np.linspace(0, 600, 61), start=0.0, cells=100)
jn.plot.film(filament, film, [0, 1], left)
run = jn.simulate(filament, motor.at(2.0), time=3e4, key=0, start=film, path=[0, 1])
_ = jn.plot.kymograph(run, right)

# %% [markdown]
# ## How far to trust the theory

# %%
run, (left, right) = jn.simulate(net, motor.at(2.0), time=3e4, key=0, start=state), two_panels()
jn.plot.comparison(state, run, left)
jn.plot.distribution(state, right, bins=20, label="mean field")
_ = jn.plot.distribution(run, right, bins=20, label="simulation").legend()

# %% [markdown]
# ## Single kinesins, as a camera sees them
#
# One frame of a synthetic movie, and the kymograph of one filament.

# %%
run = jn.simulate(net, jn.Motor.preset("kif5b").at(1000.0), time=100, key=0, interval=0.1, labelled=0.1)
camera, (left, right) = {"pixel": 0.1, "blur": 0.12, "bleaching": 0.05, "key": 0}, two_panels()
movie = jn.observables.movie(run, net, origin=(0.05, 0.05), shape=(60, 60), **camera)
left.imshow(movie[0], cmap="gray", origin="lower", extent=(0, 6, 0, 6))
left.set(xlabel="x (µm)", ylabel="y (µm)")
kymograph = jn.observables.movie(run, net, filament=0, **camera)
right.imshow(kymograph[:300], cmap="gray", aspect="auto", extent=(0, 4, 30, 0))
right.set(xlabel="distance from the minus end (µm)", ylabel="time (s)")
run.tracks.head().round(3)

# %% [markdown]
# ## Their density along a whole filament
#
# It rises from the minus end, and changes at each crossing.

# %%
run = jn.simulate(net, jn.Motor.preset("kif5b").at(100.0), time=3e4, key=0)
_ = jn.plot.profile(run, net=net, filament=0)
