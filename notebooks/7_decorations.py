# %% [markdown]
# # Kinesin-1 among tau and MAP7
#
# Five synthetic microtubules cross in a field of 6 µm. One has a patch of tau, and another is rich in MAP7.
# A table of points says so in two further columns, which become `net.labels`. The first filament is cut where
# its label changes.

# %%
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

ends = [[(0, 3), (6, 3)], [(0, 0.5), (6, 5.5)], [(1, 6), (1.6, 0)], [(5.6, 0), (5.2, 6)], [(6, 1), (0, 1.6)]]
points = pd.DataFrame(
    [(k, *point) for k, line in enumerate(ends) for point in np.linspace(*line, 31)],
    columns=["id", "x (um)", "y (um)"],
)
points["tau"] = (points.id == 0) & points["x (um)"].between(3.7, 4.9)
points["MAP7"] = points.id == 4
with tempfile.TemporaryDirectory() as folder:
    points.to_csv(path := Path(folder) / "cell.csv", index=False)
    bare = jn.read_filaments(path, polarity="listed").crossed(switch=0.2, detach=0.1)


def decorated(factors):
    tau, map7 = bare.labels["tau"], bare.labels["MAP7"]
    return bare.decorated(
        speed=1 + tau * (factors["tau speed"] - 1),
        detachment=1 + tau * (factors["tau detachment"] - 1),
        attachment=1 + map7 * (factors["MAP7 attachment"] - 1),
    )


truth = {"tau speed": 0.6, "tau detachment": 2.5, "MAP7 attachment": 5.0}
net = decorated(truth)

# %% [markdown]
# The preset covers two sites. It is made to let go sooner when blocked, and 0.4 µm³ hold all the motors, so
# what the filaments bind is missing from the solution. Motors crowd into the patch and leave it early.

# %%
kinesin = jn.Motor.preset("kif5b").replace(facilitated=0.5)
cell = {"concentration": 6000.0, "volume": 0.4}
state = jn.solve(net, kinesin.at(**cell))
with warnings.catch_warnings(action="ignore"):
    run = jn.simulate(net, kinesin.at(**cell), time=600, warmup=30, key=0)
print(f"free: {state.free_concentration:.0f} nM in theory, {run.free_concentration:.0f} on the lattice")
print(state.by_filament(net).to_dataframe().assign(simulated=run.by_filament(net).motors).round(2))

_, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, title, result in zip(axes, ("theory", "lattice"), (state, run), strict=True):
    jn.plot.network(net, result, ax, limits=(0, 0.25)).set_title(title)

# %% [markdown]
# The lattice's densities along each segment, with a tenth of noise, stand for a measurement. `decorated` has
# derivatives, so `fit` finds the three factors.

# %%
own, cells = np.flatnonzero(net.filament >= 0), 6
clean = np.asarray(run.profiles(cells))[own]
sigma = 0.1 * clean + 0.005
data = np.random.default_rng(0).normal(clean, sigma)


def predict(factors):
    return jn.solve(decorated(factors), kinesin.at(**cell), throw=False).profiles(cells)[own]


result = jn.fit(predict, dict.fromkeys(truth, 1.0), data, sigma, starts=1)
print(result)
for name, value in truth.items():
    assert abs(result.params[name] - value) < 3 * result.stderr[name]

# %% [markdown]
# A patch that is too slow to carry what arrives jams the filament before it. A short one then carries more
# than infinite segments allow, and the fit needs `sites=True`: without it, a factor of 0.3 comes out as 0.43.
