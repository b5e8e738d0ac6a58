# %% [markdown]
# # Roadblocks
#
# Ferro et al. (2019, doi:10.7554/eLife.48629) fixed quantum dots of 25 nm to microtubules. At 1 to 2 dots
# per µm, kinesin-1's speed and run length fell by 60%, and from 7 per µm it hardly moved.
# Dynein–dynactin–BicD2 went on even at 12 per µm, 19% slower. How much of that follows from exclusion alone?
#
# We take a dot to cover three sites of one protofilament. A synthetic ring of 2 mm has no ends, and enough
# dots that their places hardly matter.

# %%
import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

kinesin, dynein = jn.Motor.preset("kif5b"), jn.Motor.preset("ddb")
ring = jn.Network.from_filaments([[(0, 0), (500, 0), (500, 500), (0, 500), (0, 0)]])
dots = np.array([0, 0.5, 1, 2, 4, 7, 12])


def relative_speed(motor, lanes):
    """Over all the time that motors are bound. Dwell times do not change, so run lengths fall alike."""
    net = ring.replace(lanes=lanes)
    mix = jn.Mixture({"motor": motor.at(0.5 / lanes), "dots": jn.Obstacle(density=dots, size=3)})
    run = jn.simulate(net, mix, time=3000, warmup=50, key=0)
    speed = jn.observables.motility(mix, net, run)["motor"].speed
    return speed / speed[0]


curves = {
    "kinesin, one lane": relative_speed(kinesin, 1),
    "kinesin, 13 lanes": relative_speed(kinesin, 13),
    "dynein, 13 lanes": relative_speed(dynein, 13),
    "dynein that dodges at 1.5/s": relative_speed(dynein.replace(dodge=1.5), 13),
    "dynein that dodges at 20/s": relative_speed(dynein.replace(dodge=20.0), 13),
}

figure, ax = plt.subplots(figsize=(8, 5))
for name, curve in curves.items():
    ax.plot(dots, curve, ".-" if "kinesin" in name else ".--", label=name)
ax.errorbar(1.5, 0.4, xerr=0.5, fmt="ks", label="kinesin, Ferro et al.")
ax.plot(12, 0.81, "k^", label="dynein, Ferro et al.")
ax.set(xlabel="dots per µm", ylabel="speed, over that without dots", ylim=(0, 1.05))
ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
figure.tight_layout()
{name: curve[[2, 3, 6]].round(2).tolist() for name, curve in curves.items()}  # at 1, 2 and 12 per µm

# %% [markdown]
# ## Where it agrees, and where it does not
#
# - **The order agrees.** A motor that cannot step aside waits at the first dot on its lane until it detaches.
#   One that can is hardly slowed.
# - **Kinesin's 60% is not predicted.** With every dot on its lane it loses 70 to 80%, and with dots spread
#   over 13 lanes 15 to 25%. The measurement lies between, as if each dot closed about half of the lanes.
#   That is plausible, since the motors carried a quantum dot themselves, but an `Obstacle` covers one lane.
# - **Dynein's 19% is matched only by a choice.** A `dodge` near 1.5/s gives about that. The paper measures
#   no such rate, and wider dots would call for a faster one.
# - **The two speeds are not quite the same quantity.** Theirs is of motors that were seen to move, and
#   they found 90% fewer of those. Ours counts the stuck ones too.
#
# On one short microtubule, a kymograph shows kinesin stopping at the dots, and dynein passing them.

# %%
line = jn.Network.from_filaments([[(0, 0), (8, 0)]]).replace(lanes=3)
kinds = {"kinesin": kinesin.at(8.0), "dynein": dynein.replace(dodge=20.0).at(3.0)}
mix = jn.Mixture(kinds | {"dots": jn.Obstacle(density=1.0, size=3)})
jn.plot.kymograph(jn.simulate(line, mix, time=3000, key=0, path=[0, 1]))
