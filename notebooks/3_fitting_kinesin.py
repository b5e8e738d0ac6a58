# %% [markdown]
# # Fitting kinesin data
#
# We make synthetic measurements of a motor with Kip3's rates, and ask which rates they give back. Units
# are µm, seconds and nM.

# %%
import jax
import numpy as np

import jaxnet as jn

jax.config.update("jax_enable_x64", True)

kip3, rng = jn.Motor.preset("kip3"), np.random.default_rng(0)
concentration = np.array([0.1, 0.3, 0.6, 1.0, 2.0, 4.0, 8.0])
truth = jn.observables.motility(kip3, concentration)
sigma = {"speed": 0.05 * truth.speed, "dwell_time": 0.1 * truth.dwell_time}
data = {name: rng.normal(getattr(truth, name), error) for name, error in sigma.items()}

# %% [markdown]
# Crowding slows a motor to v(1 − ρ). First we fit the speeds alone.

# %%
start = {"speed": 0.5, "attachment": 0.03, "detachment": 0.05}
speeds = jn.fit(
    lambda p: jn.observables.motility(jn.Motor(**p), concentration).speed,
    start,
    data["speed"],
    sigma["speed"],
)
print(speeds.summary(jn.Motor.units))
assert speeds.undetermined == ("attachment", "detachment")

# %% [markdown]
# The curve fits, yet two rates are undetermined: ρ depends only on their ratio. Dwell times break the
# tie. To share parameters between observables, return them together.


# %%
def predict(p):
    found = jn.observables.motility(jn.Motor(**p), concentration)
    return {"speed": found.speed, "dwell_time": found.dwell_time}


both = jn.fit(predict, start, data, sigma)
print(both.summary(jn.Motor.units))
ax = jn.plot.fitted(concentration, data["speed"], sigma["speed"], both.prediction["speed"])
ax.set_ylabel("speed (µm/s)")
ax.child_axes[0].set_xlabel("concentration (nM)")

# %% [markdown]
# ## From a fit to a network
#
# The fitted motor becomes a model once we choose a concentration and the mean length of a segment.

# %%
motor, net = jn.Motor(**both.params), jn.graphs.erdos_renyi(40, 2.5, seed=1)
for length in (1.0, 2.0, 5.0):
    model = motor.model(concentration=2.0, length=length)
    print(f"{length:g} µm: density {model.density:.3f}, Ω {model.omega:.3f}, {jn.solve(net, model).regime}")

# %% [markdown]
# For a table from the laboratory, `jaxnet fit table.xlsx --save motor.json` does all this in one line.
