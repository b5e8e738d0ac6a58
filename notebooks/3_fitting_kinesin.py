# %% [markdown]
# # Fitting kinesin data
#
# `data/synthetic_tracks.csv` has a row for each track of a motor with Kip3's rates, at six concentrations. It
# is synthetic. Put your own file in its place: the headers say what the columns are, and in which units.

# %%
import jax
import pandas as pd

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

tracks = jn.read_measurements("data/synthetic_tracks.csv")
result = jn.fit_motor(tracks)
jn.plot.motor_fit(result)
print(result)

# %% [markdown]
# Crowding slows a motor to v(1 − ρ), and ρ depends only on the ratio of attachment to detachment. So speeds
# alone leave both undetermined, and the report names what they do fix. A DataFrame serves as well as a file.

# %%
speeds = jn.fit_motor(pd.read_csv("data/synthetic_tracks.csv").drop(columns="dwell time (s)"))
assert list(speeds.combinations) == ["attachment / detachment"]
print(speeds)

# %% [markdown]
# ## Several tables together
#
# Tracks say nothing of the plus end. Synthetic lengths of the jams there do, once the other rates are known.
# Tables in a list share the motor, whose `step` we have to give.

# %%
jams = {"filament length (µm)": [2, 4, 6, 8], "jam length (µm)": [0.06, 0.37, 0.89, 1.15], "SEM": [0.08] * 4}
both = jn.fit_motor([tracks, jn.read_measurements(jams, concentration="0.5nM")], jn.Motor(step=0.0084))
both.to_xarray().to_pandas()

# %% [markdown]
# ## From a fit to a network
#
# The fitted motor becomes a model once we choose a concentration and the mean length of a segment.
# `both.save("motor.json")` keeps it for `jn.read_fit`, and for the commands' `--motor`.

# %%
net = jn.graphs.erdos_renyi(40, 2.5, seed=1)
for length in (1.0, 2.0, 5.0):
    model = both.motor.model(concentration=2.0, length=length)
    print(f"{length:g} µm: density {model.density:.3f}, Ω {model.omega:.3f}, {jn.solve(net, model).regime}")

# %% [markdown]
# For a measurement of another kind, write its prediction with `jn.observables`, and give that to `jn.fit`.
