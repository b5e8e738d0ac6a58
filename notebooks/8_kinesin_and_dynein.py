# %% [markdown]
# # Kinesin and dynein in a dendrite
#
# In an axon all microtubules point their plus ends away from the cell body. In a dendrite about half point
# the other way. What does that do to the two motors? Here is a synthetic stretch of dendrite, 20 µm long,
# with the cell body on the left.

# %%
import jax
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

COUNT = 8


def bundle(inward):
    """So many of its microtubules have their plus end toward the cell body."""
    lines = [np.array([(0, 0.6 * k), (20, 0.6 * k)]) for k in range(COUNT)]
    turned = np.isin(np.arange(COUNT), [1, 5, 3, 7, 0, 4, 2, 6][:inward])
    net = jn.Network.from_filaments(
        [line[::-1] if t else line for line, t in zip(lines, turned, strict=True)]
    )
    return net.replace(lanes=13), np.where(turned, -1, 1)


kinesin = jn.Motor.preset("kif5b")
dynein = jn.Motor.preset("ddb").replace(dodge=20.0)  # assumed: it steps aside when it is blocked
mix = jn.Mixture({"kinesin": kinesin.at(20.0), "dynein": dynein.at(10.0)})
net, outward = bundle(inward=4)
run = jn.simulate(net, mix, time=1200, key=0)
print(run)

# %% [markdown]
# Each kind builds up toward the end that it walks to, over about one run length. On neighbouring
# microtubules those ends are opposite.

# %%
figure, (above, below) = plt.subplots(2, figsize=(9, 7), layout="constrained")
jn.plot.network(net, run, above)
jn.plot.profile(run, below, net=net, filament=0)

# %% [markdown]
# Alone, this kinesin runs at 0.86 µm/s for 2.1 µm, and dynein at 0.27 µm/s with its pauses. Here the ends of
# the microtubules cut runs short, and motors that meet on one protofilament stop until dynein steps aside.

# %%
motility = jn.observables.motility(mix, net, run)
pd.DataFrame({name: found._asdict() for name, found in motility.items()}).round(2)

# %% [markdown]
# A kymograph of one microtubule shows both. Dynein's pauses are the upright lines.

# %%
sparse = jn.Mixture({"kinesin": kinesin.at(2.0), "dynein": dynein.at(1.0)})
film = jn.simulate(net, sparse, time=600, key=0, path=[net.source[0], net.target[0]])
jn.plot.kymograph(film)

# %% [markdown]
# ## Polarity decides the net transport
#
# Currents count toward each plus end. To get those away from the cell body, turn the sign on the
# microtubules that point inward. At half and half both motors still move as much as before, but neither
# carries anything on balance. So a cargo that must travel needs a motor that prefers one set of microtubules.
# The dashed line is a kinesin that lands five times as often on those that point outward.

# %%
shares, found = np.arange(0, COUNT + 1, 2), {"kinesin": [], "dynein": [], "choosy kinesin": []}
mix = jn.Mixture(mix.kinds | {"choosy kinesin": kinesin.at(4.0)})
for inward in shares:
    net, outward = bundle(inward)
    net = net.decorated(attachment=np.where(outward > 0, 5.0, 1.0), kind="choosy kinesin")
    for name, own in jn.simulate(net, mix, time=600, key=0).kinds.items():
        found[name].append(outward @ own.segment_current)

figure, ax = plt.subplots()
for (name, currents), style in zip(found.items(), ("o-", "o-", "o--"), strict=True):
    ax.plot(shares / COUNT, currents, style, label=name)
ax.axhline(0, color="0.7", linewidth=1)
ax.set(xlabel="share of plus ends toward the cell body", ylabel="motors/s away from the cell body")
ax.legend()
