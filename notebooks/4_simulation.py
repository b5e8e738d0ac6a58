# %% [markdown]
# # Simulation against mean field
#
# Mean field neglects correlations at the junctions and, by default, takes segments to be infinitely
# long. The simulation does neither. Here segments have only 20 sites.

# %%
import jax
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

net, model = jn.graphs.erdos_renyi(40, 2.5, seed=1), jn.TASEP(density=0.4)
path = [net.names[v] for v in (net.source[0], net.target[0])]
run = jn.simulate(net, model, sites=20, time=1e5, key=jax.random.key(0), path=path)
print(f"J = {run.current:.4f} ± {run.current_error:.4f}, autocorrelation time {run.autocorrelation_time:.0f}")

# %% [markdown]
# An infinite segment is either dilute or jammed. On a short one the wall between the two wanders, and
# the density lies between. `sites=20` puts that into the theory.

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
for ax, sites in zip(axes, (None, 20), strict=True):
    state = jn.solve(net, model, sites=sites)
    jn.plot.comparison(state, run, ax).set_title(f"sites = {sites}")
    print(f"sites = {sites}: current {state.current:.4f}")

# %% [markdown]
# Take the segment whose density is nearest ½. Its junctions' mean-field rates give its whole profile.

# %%
k = int(abs(state.segment_density - 0.5).argmin())
ax = jn.plot.profile(run, segment=k, label="simulation")
jn.plot.profile(jn.segment.tasep(state.alpha[k], state.beta[k], sites=20), ax, label="mean field").legend()

# %% [markdown]
# A kymograph shows the motors themselves. Had the run been short beside its autocorrelation time,
# `simulate` would have warned that the error bars are too small.

# %%
jn.plot.kymograph(run)
