# %% [markdown]
# # Where to put MAP7
#
# MAP7 helps kinesin-1 to land. A dendrite that wants cargo at the tip of one branch could coat its
# microtubules with it. But kinesin and dynein walk the same protofilaments, and stop each other when they
# meet. Which coat sends most kinesin to that tip, while dynein still gets home? The theory of mixed traffic
# has a gradient in every patch, so we can climb to the answer. The dendrite is synthetic, and the effect of
# MAP7 is assumed.

# %%
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

places = {"soma": (0, 0), "fork": (1.5, 0), "upper": (2.7, 0.9), "lower": (2.7, -0.9)}
bare = jn.Network.from_edges(["soma", "fork", "fork"], ["fork", "upper", "lower"], 1.5, positions=places)
bare = bare.replace(lanes=13)
dynein = jn.Motor.preset("ddb").replace(
    pause=None, resume=None, attachment=0.0, entry=0.001
)  # loads at the tips
mix = jn.Mixture({"kinesin": jn.Motor.preset("kif5b").at(30.0), "dynein": dynein.at(10.0)})


def coated(map7):
    """`map7` is (segment, patch), from 0 to 1. At 1, kinesin lands 15 times as often."""
    return bare.decorated(attachment=1 + 14 * map7, kind="kinesin")


def arrivals(result):
    """Per second: kinesin at the upper tip, and dynein at the cell body."""
    at_soma = bare.lanes * result.kinds["dynein"].junction_density[0]
    return result.kinds["kinesin"].current_out[1], dynein.end * at_soma


none, everywhere = np.zeros((3, 4)), np.ones((3, 4))
_, usual = arrivals(jn.solve(coated(none), mix))

# %% [markdown]
# The aim is kinesin's arrivals, less a penalty that sets in once dynein falls below three quarters of its
# usual rate. One gradient gives the slope in all twelve patches.


# %%
def loss(odds):
    kinesin, returning = arrivals(jn.solve(coated(jax.nn.sigmoid(odds)), mix))
    return 300 * jnp.maximum(0.75 - returning / usual, 0) ** 2 - jnp.log(kinesin)


odds, optimiser = jnp.full((3, 4), -1.0), optax.adam(0.6, b1=0.6)
memory = optimiser.init(odds)
for _ in range(16):
    change, memory = optimiser.update(jax.grad(loss)(odds), memory)
    odds += change
best = np.asarray(jax.nn.sigmoid(odds))

# %% [markdown]
# The coat goes near the chosen tip. Kinesin that lands there has least far to go, and so meets least dynein
# for each arrival. The simulation confirms the design, and `doubt` is the theory's own estimate of its error.

# %%
for name, map7 in {"no MAP7": none, "everywhere": everywhere, "designed": best}.items():
    state, run = jn.solve(coated(map7), mix), jn.simulate(coated(map7), mix, time=1e4, key=0)
    (kinesin, returning), simulated = arrivals(state), arrivals(run)
    print(
        f"{name:10}: kinesin {kinesin:.2f}/s (simulated {simulated[0]:.2f}), "
        f"dynein {returning:.3f}/s ({simulated[1]:.3f}), doubt {state.doubt:.0%}"
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, begin, coat in zip(("trunk", "upper branch", "lower branch"), (0, 1.5, 1.5), best, strict=True):
    left.stairs(coat, begin + np.linspace(0, 1.5, 5), baseline=None, linewidth=2, label=name)
left.set(xlabel="distance from the cell body (µm)", ylabel="MAP7", ylim=(-0.03, 1.03))
left.legend()
jn.plot.network(bare, state, right)
