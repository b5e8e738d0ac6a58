# %% [markdown]
# # A first network
#
# Motors walk along filaments, cannot pass each other, and choose a filament at each crossing. Where do
# they pile up? We start with a network small enough to reason about.

# %%
import jax
import numpy as np

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

net = jn.Network.from_edges(["A", "A", "B", "C"], ["B", "B", "C", "A"])
state = jn.solve(net, jn.TASEP(density=0.4))
for u, v, phase, density in zip(net.source, net.target, state.phase, state.segment_density, strict=True):
    print(f"{net.names[u]} → {net.names[v]}: {phase:<6} density {density:.3f}")

# %% [markdown]
# Two filaments lead from A to B, but only one leads on. It carries the largest current that a filament
# can, ¼, and the spare motors queue on the two before it, behind a domain wall (`LD-HD`).
#
# ## A mesh, with motors that come and go
#
# With Langmuir kinetics, motors also land and detach. Ω measures how often, per crossing of a segment.

# %%
net, model = jn.graphs.erdos_renyi(40, 2.5, seed=1), jn.TASEPLK(density=0.6, omega=0.05)
state = jn.solve(net, model)
print(state.regime, float(state.current))
jn.plot.network(net, state)

# %% [markdown]
# Each segment sees its two junctions as an entry rate α and an exit rate β. Placing those on the phase
# diagram of a single segment explains the picture: some are nearly empty, and others jammed.

# %%
jn.plot.effective_rates(state, model)

# %% [markdown]
# Stronger exchange evens the segments out, and raises the current toward ρ(1 − ρ) = 0.24.

# %%
ax = None
for omega in (0.01, 0.1, 1.0):
    state = jn.solve(net, jn.TASEPLK(density=0.6, omega=omega))
    print(f"Ω = {omega}: {state.regime}, J = {state.current:.4f}, spread {np.std(state.segment_density):.3f}")
    ax = jn.plot.distribution(state, ax, bins=20, label=f"Ω = {omega}")
ax.legend()

# %% [markdown]
# For your own network, replace the generator by `jn.read_network("cell.graphml", length="length")`.
