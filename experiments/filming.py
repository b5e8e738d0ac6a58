"""Synthetic profiles and kymographs of one filament: the lattice, as a camera would record it."""

import numpy as np

import jaxnet as jn
from jaxnet import _camera
from jaxnet._laboratory.precision import CAMERA
from jaxnet._laboratory.scatter import MARGIN

APART = 3  # lifetimes of a motor, between the frames that stand for different filaments


def filmed(motor, kind, count, seed, concentration, length, filaments=15, duration=None, interval=None):
    """So many experiments, with the settings of `precision`."""
    pixel, blur, warmup, rng = CAMERA["pixel"], CAMERA["blur"], 0, np.random.default_rng(seed)
    if kind == "profile":
        interval = APART / (motor.detachment + motor.speed / length) + APART * length / motor.speed
        duration, warmup = (filaments - 1) * interval, APART * interval
    net = jn.Network.from_filaments([[(0, 0), (length, 0)]])
    how = {"time": duration, "warmup": warmup, "interval": interval, "start": 0.0, "replicas": count}
    tracks = jn.simulate(net, motor.at(concentration), key=seed, progress=False, **how).tracks
    shape = round(duration / interval) + 1, round((length + 2 * MARGIN) / pixel)
    told = {"concentration": concentration, "length": length, "blur": blur, "plus_end": "right"}
    for _, spots in tracks.groupby("film"):
        frame = np.rint(spots["time (s)"].to_numpy() / interval).astype(int)
        counts = _camera.light(
            frame, (spots[["position (µm)"]].to_numpy() + MARGIN) / pixel, blur / pixel, shape
        )
        _camera.expose(counts, CAMERA["scale"], CAMERA["background"], rng)
        if kind == "profile":
            traces = {"x (um)": pixel * np.arange(shape[1]), "cell": counts.T}
            yield jn.read_measurements(traces, align=False, **told)
        else:
            yield jn.read_measurements(
                counts, observable=kind, pixel=pixel, interval=interval, start="empty", **told
            )
