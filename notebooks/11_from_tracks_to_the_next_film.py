# %% [markdown]
# # From tracks to a posterior, and on to the next film
#
# A file of tracks gives a motor's rates, pauses included. A posterior says what is still open, and a plan
# says what to film next. The tracks here are synthetic: we simulate a motor, and add 20 nm of noise to each
# spot.

# %%
import tempfile
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

truth = jn.Motor(speed=0.8, step=0.008, attachment=0.004, detachment=0.2, pause=0.4, resume=0.8, end=0.5)
microtubule = jn.Network.from_filaments([[(0, 0), (6, 0)]]).replace(lanes=13)
spots = jn.simulate(microtubule, truth.at(0.02), time=500, interval=0.2, key=0).tracks
spots["position (µm)"] += np.random.default_rng(0).normal(0, 0.02, len(spots))
file = Path(tempfile.mkdtemp()) / "tracks.csv"
spots[["track", "time (s)", "position (µm)"]].to_csv(file, index=False)

# %% [markdown]
# ## The fit
#
# Say what the file cannot know. The fit tests for pauses, and takes the rate of leaving the plus end from the
# motors that wait there.

# %%
film = {"concentration": 0.02, "length": 6.0, "lanes": 13, "duration": 500}
fit = jn.fit_motor(jn.read_measurements(file, **film, bleaching=0))
jn.plot.motor_fit(fit)
print(fit)

# %% [markdown]
# ## The posterior
#
# By default the priors are wide. Suppose that an earlier study puts `detachment` between 0.1 and 0.4 per
# second.

# %%
draws = fit.posterior(300, chains=2, key=0, priors={"detachment": (0.1, 0.4)})
jn.plot.corner(draws, ["detachment", "pause", "resume", "end"])
{name: (draws[name].prior, round(float(draws[name].r_hat), 2)) for name in draws}

# %% [markdown]
# Anything that follows from the rates has its own interval. This is the share of its time for which a lone
# motor is paused, which is truly 0.286.

# %%
paused = draws.pause / (draws.pause + draws.resume + draws.detachment)
paused.quantile([0.025, 0.5, 0.975]).values.round(3)

# %% [markdown]
# ## The next film
#
# `end` is the least certain. Would other filaments or frames help? `precision` gives each rate's relative
# error for a film as long as the first.

# %%
settings = film | {"length": [1.5, 2, 3, 4, 6, 9, 13], "interval": [0.1, 0.2, 0.5]}
plan = jn.precision(fit.motor, "tracks", **settings)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
for ax, name in zip(axes, ["detachment", "pause", "end"], strict=True):
    plan[name].plot.line(ax=ax, x="length", marker="o", add_legend=name == "end")
    ax.plot(6, fit.stderr[name] / fit.params[name], "k*", markersize=12)
    ax.set(
        title=name, xlabel="filament length (µm)", ylabel="relative error" * (ax is axes[0]), ylim=(0, 0.5)
    )

# %% [markdown]
# The stars are the errors of the film that we have. Longer filaments help `detachment` and `pause`, since
# more motors land on them. They soon stop helping `end`: only motors that land within a run of the tip reach
# it. So for `end`, film more filaments, and take frames more often.
