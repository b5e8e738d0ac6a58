"""Reading and fitting synthetic tracks and images in new processes with a warm cache, beside `import jax`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

import jaxnet as jn
from experiments import meshes, microscope
from experiments.benchmarks.timing import begin, by_turns, row
from experiments.validation.microscope import FILM, KIP, WALKER

TRACKS = "--concentration 0.1 --lanes 13 --length 4 --plus-end right --bleaching 0.1"
FLOOD = "--concentration 0.5 --plus-end right --length 12 --pixel {} --interval {}"
CELL = "--concentration 1 --set speed=0.1 --pixel 0.1 --polarity listed --switch 0.2 --detach 0.1 --net"


def commands(folder):
    rng = np.random.default_rng(0)
    for count in (10**4, 10**5):
        film = FILM | {"duration": count / 1.6, "concentration": 0.1, "lanes": 13}
        table = pd.DataFrame(microscope.lone_tracks(WALKER, rng, **film))
        table.to_csv(folder / f"{count}.csv", index=False, float_format="%.4f")
        yield f"{table.track.nunique():,} tracks", f"{count}.csv {TRACKS}"
    for side in (512, 1620):
        pixel, interval = 13.2 / side, 256 / side
        image = microscope.kymograph(microscope.floods(KIP, 0.5, 12.0, interval, side, 1)[0], rng, pixel)
        tifffile.imwrite(folder / f"flood{side}.tif", image)
        yield f"Kymograph, {side} × {side}", f"flood{side}.tif {FLOOD.format(pixel, interval)}"
    for side, count in ((512, 30), (1620, 300)):
        lines = meshes.lines(count, 0, 10.0) + rng.uniform(1, side / 10 - 11, (count, 1, 2))
        table = pd.DataFrame(lines.reshape(-1, 2), np.repeat(range(count), 8), ["x (um)", "y (um)"])
        table.to_csv(folder / f"cell{side}.csv", index_label="id")
        net = jn.Network.from_filaments(lines).crossed(0.2, 0.1)
        places = next(microscope.snapshots(net, KIP.at(1.0), 1, 100.0))
        tifffile.imwrite(folder / f"cell{side}.tif", microscope.micrograph(places, rng, side))
        yield f"Micrograph, {side} × {side}, {count} filaments", f"cell{side}.tif {CELL} cell{side}.csv"


if __name__ == "__main__":
    begin("Data", "Seconds", "Over import jax")
    with tempfile.TemporaryDirectory() as name:
        environment = os.environ | {
            "JAXNET_CACHE": f"{name}/cache",
            "PYTHONPATH": str(Path(jn.__file__).parents[1]),
        }

        def python(*words):
            subprocess.run(
                [sys.executable, *words], cwd=name, env=environment, check=True, capture_output=True
            )

        for label, line in commands(Path(name)):
            python(*(words := f"-m jaxnet fit {line}".split()))
            fitting, importing = by_turns(
                lambda words=words: python(*words), lambda: python("-c", "import jax"), turns=1
            )
            row(label, fitting, fitting / importing)
