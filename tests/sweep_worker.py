"""One sweep in a process of its own: sweep_worker.py OUTPUT CHECKPOINT [die | PORT RANK]."""

import os
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
if len(sys.argv) == 5 and __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[3]}"
    jax.distributed.initialize(address, 2, int(sys.argv[4]), coordinator_bind_address=address)

import jaxnet as jn  # noqa: E402
from jaxnet import _storage  # noqa: E402

NET = jn.graphs.erdos_renyi(40, 2.5, seed=1)
GRID = {"density": np.linspace(0.05, 0.95, 16), "q": np.linspace(0, 0.9, 15)}

if __name__ == "__main__":
    jn.use_cache()
    if sys.argv[3:] == ["die"]:
        save = _storage.save_arrays
        _storage.save_arrays = lambda *arguments: (save(*arguments), os._exit(9))
    table = jn.sweep(NET, jn.PASEP, checkpoint=sys.argv[2], **GRID)
    np.savez(sys.argv[1], current=table.current, regime=table.regime, resumed=table.attrs["resumed_points"])
