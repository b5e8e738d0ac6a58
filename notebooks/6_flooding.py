# %% [markdown]
# # Watching the traffic form
#
# Motors are let onto an empty filament of 4 µm, and a jam grows from its plus end. We set the theory beside
# the lattice, fit a synthetic kymograph, and then flood a mesh.

# %%
import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxnet as jn

jax.config.update("jax_enable_x64", True)
jn.use_cache()

motor = jn.Motor(speed=0.1, step=0.008, attachment=0.008, detachment=0.03, end=0.6)
sites, t = 498, np.linspace(0, 100, 51)
filament = jn.Network.from_filaments([[(0, 0), ((sites + 2) * motor.step, 0)]])  # its two ends are sites too
film = jn.evolve(filament, motor.at(2.0), t, start=0.0, cells=100)

# %% [markdown]
# The lattice is a pure function, so `scan` makes a film of it and `vmap` an ensemble.


# %%
def one_filament(key):
    keys = jax.random.split(key, len(t) + 1)
    empty = jn.lattice.init(filament, motor.at(2.0), key=keys[0], start=0.0)
    steps = (np.diff(t, prepend=0), keys[1:])
    return jax.lax.scan(lambda state, step: (jn.lattice.advance(state, *step),) * 2, empty, steps)[1]


lattices = jax.jit(jax.vmap(one_filament))(jax.random.split(jax.random.key(0), 40))
occupancy = np.mean(np.asarray(lattices.occupancy), 0)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
jn.plot.film(filament, film, [0, 1], left)
for k in (5, 20, 50):
    (line,) = right.plot((np.arange(100) + 0.5) / 100, film.profiles()[k, 0], label=f"{t[k]:g} s")
    right.plot((np.arange(sites) + 0.5) / sites, occupancy[k], ".", markersize=2, color=line.get_color())
right.set(xlabel="position along the filament", ylabel="density: theory and 40 lattices")
right.legend()

# %% [markdown]
# ## Fitting a kymograph
#
# A microscope blurs one of those filaments by 0.1 µm, and counts photons. Rows are time, as in a TIFF.

# %%
x, places = np.arange(-0.25, 4.3, 0.1), (np.arange(sites + 2) + 0.5) * motor.step
ends = np.asarray(lattices.junction_density[0])
spread = np.exp(-0.5 * ((places[:, None] - x) / 0.1) ** 2) * motor.step / (0.1 * np.sqrt(2 * np.pi))
counts = np.random.default_rng(0).poisson(
    20 + 500 * np.c_[ends[:, 0], lattices.occupancy[0], ends[:, 1]] @ spread
)
how = {"length": 4.0, "plus_end": "right", "concentration": 2.0, "pixel": 0.1, "interval": t[1], "blur": 0.1}
result = jn.fit_motor(jn.read_measurements(counts, observable="kymograph", **how), jn.Motor(step=0.008))
print(result)
for name in ("speed", "attachment", "detachment"):
    assert abs(result.params[name] - getattr(motor, name)) < 3 * result.stderr[name]
_ = jn.plot.motor_fit(result)

# %% [markdown]
# The streaks in the residual are the motors' own fluctuations, which travel with the traffic and end up in
# the jam. They set the errors, far more than the camera does.
#
# ## A mesh
#
# A change of concentration is two calls: here the motors are washed out again.
# `jn.plot.animation` would play either film.

# %%
centres, angles = np.random.default_rng(1).uniform(2, 4, (8, 2)), np.arange(8) * 0.8
reach = 2 * np.c_[np.cos(angles), np.sin(angles)]
mesh = jn.Network.from_filaments(np.stack([centres - reach, centres + reach], 1)).crossed(0.3, 0.1)
flood = jn.evolve(mesh, motor.at(2.0), [20, 200], start=0.0)
wash = jn.evolve(mesh, motor.at(0.0), [20, 40], start=flood)
frames = {"20 s": flood.at(0), "200 s": flood.at(1), "40 s after washing": wash.at(1)}
for ax, (title, frame) in zip(
    plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")[1], frames.items(), strict=True
):
    jn.plot.network(mesh, frame, ax, limits=(0, 1)).set_title(title)
