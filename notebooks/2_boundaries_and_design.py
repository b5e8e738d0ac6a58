# %% [markdown]
# # Regime boundaries, gradients and design
#
# As the density rises, segments leave the low-density phase one by one and jam. Four densities mark the
# first and the last of these changes. jaxnet finds them as roots, so they have derivatives.

# %%
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

net, omegas = jn.graphs.erdos_renyi(40, 2.5, seed=1), np.linspace(0.01, 0.4, 14)
edges, slopes = jax.jvp(lambda w: jn.regime_boundaries(net, jn.TASEPLK, omega=w), (omegas,), (np.ones(14),))
jn.plot.regime_diagram(edges, omega=omegas)

# %% [markdown]
# In the grey region, empty and jammed segments coexist. Its right edge is set by one segment, the last to
# stay dilute, and exchange pushes that edge to the left.

# %%
print(f"At Ω = {omegas[3]:.2f}, segment {edges.any_ld_segment[3]} leaves LD at {edges.any_ld_below[3]:.4f}")
print(f"That density moves by {slopes.any_ld_below[3]:.3f} per unit of Ω")

# %% [markdown]
# ## Designing the routing
#
# Suppose that we could bias each motor's choice at the junctions. One gradient gives the effect of all
# hundred weights on the current, so we can simply climb it.

# %%
model, optimiser = jn.TASEPLK(density=0.3, omega=0.05), optax.adam(0.1)


@jax.jit
@jax.value_and_grad
def loss(logs):
    return -jn.solve(net.replace(routing=jnp.exp(logs)), model).current


logs = jnp.zeros(net.n_segments)
memory, currents = optimiser.init(logs), []
for _ in range(60):
    value, gradient = loss(logs)
    change, memory = optimiser.update(gradient, memory)
    logs, currents = logs + change, [*currents, -value]
print(f"Mean-field current: {currents[0]:.4f} before, {currents[-1]:.4f} after")

# %% [markdown]
# An optimiser will happily exploit the errors of a theory, so we check the gain on the lattice. The
# current settles long before every wall does, which is what the silenced warning would be about.

# %%
with warnings.catch_warnings(action="ignore"):
    before, after = (
        jn.simulate(candidate, model, sites=50, time=1e4, key=jax.random.key(0))
        for candidate in (net, net.replace(routing=jnp.exp(logs)))
    )
gain, error = after.current - before.current, np.hypot(after.current_error, before.current_error)
print(f"Simulated gain: {gain:.4f} ± {error:.4f}")
assert gain > 5 * error
