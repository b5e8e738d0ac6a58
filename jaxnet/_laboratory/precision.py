"""`precision`: how well an experiment that has yet to be made would fix each rate."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxnet import _camera
from jaxnet._checks import check_range, float_type, is_traced
from jaxnet._compiled import jit, lengthened, standard
from jaxnet._fitting import parameters
from jaxnet._fitting.uncertainty import covariance
from jaxnet._laboratory.experiments import Experiment, further_rates, is_rate
from jaxnet._laboratory.information import Filming, of_tracks
from jaxnet._laboratory.joint import Joint
from jaxnet._laboratory.reading import read_measurements
from jaxnet._lattice.job import frames_in
from jaxnet._lattice.simulate import simulate
from jaxnet._models.motor import Motor, present
from jaxnet._network import Network
from jaxnet._types import Numbers, Options

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

CAMERA = {"pixel": 0.1, "blur": 0.12, "scale": _camera.SCALE, "background": _camera.BACKGROUND}
_OF_TRACKS = {"filaments": 1, "lanes": 1, "labelled": 1, "bleaching": 0, "localisation": 0.02, "shortest": 3}
_SETTINGS: dict[str, dict[str, float | None]] = {
    "tracks": {"duration": None, "interval": None, **_OF_TRACKS},
    "profile": {"filaments": 15, **CAMERA},
    "kymograph": {"duration": None, "interval": None, **CAMERA},
}
_RATES = {
    "tracks": ("speed", "attachment", "detachment", "pause", "resume", "end"),
    "profile": ("entry", "attachment", "end"),
    "kymograph": ("speed", "attachment", "detachment", "end"),
}
_MOST_POINTS = 100_000
_AT_ONCE = 16  # points of a grid under one vmap
_EXPERIMENTS = 128  # that are simulated for a point, and tell their scatter to 6%
_TRACES = 15  # in each of those profiles. Errors fall as the root of their number
_MARGIN = 0.6  # µm of an image beyond each end of its filament
_APART = 3  # lifetimes of a motor, between the frames that stand for different filaments
_STEPS = 50  # to fit the optics


@jit(static_argnums=2)
def _of_films(motor: Motor, films: Filming, names: tuple[str, ...]) -> tuple[Array, Array]:
    return jax.lax.map(lambda film: of_tracks(motor, film, names), films, batch_size=_AT_ONCE)


def filmed(motor: Motor, kind: str, own: dict[str, float], seed: int, count: int) -> list[Experiment]:
    """So many experiments on the lattice, as a camera would record them."""
    length, pixel, is_profile = own["length"], own["pixel"], kind == "profile"
    apart = _APART / (motor.detachment + motor.speed / length) + _APART * length / motor.speed
    interval = apart if is_profile else own["interval"]
    time, warmup = ((own["filaments"] - 1) * apart, _APART * apart) if is_profile else (own["duration"], 0)
    net, rng = Network.from_filaments([[(0, 0), (length, 0)]]), np.random.default_rng(seed)
    how: Options = {"time": time, "warmup": warmup, "interval": interval, "start": 0.0, "replicas": count}
    run = simulate(net, motor.at(own["concentration"]), key=seed, progress=False, **how)
    shape = frames_in(run.time, interval), round((length + 2 * _MARGIN) / pixel)
    told: Options = {name: own[name] for name in ("concentration", "length", "blur")} | {"plus_end": "right"}

    def recorded(spots: "pd.DataFrame") -> Experiment:
        frame = np.rint(spots["time (s)"].to_numpy() / interval).astype(int)
        place = (spots[["position (µm)"]].to_numpy() + _MARGIN) / pixel
        counts = _camera.light(frame, place, own["blur"] / pixel, shape)
        _camera.expose(counts, own["scale"], own["background"], rng)
        if is_profile:
            traces = {"x (um)": pixel * np.arange(shape[1]), "cell": counts.T}
            return read_measurements(traces, align=False, **told)
        return read_measurements(
            counts, observable=kind, pixel=pixel, interval=interval, start="empty", **told
        )

    return [recorded(run.tracks[run.tracks["film"] == film]) for film in np.unique(run.tracks["film"])]


def _of_images(motor: Motor, kind: str, own: dict[str, float], names: Sequence[str]) -> np.ndarray:
    """How simulated experiments scatter, each taken to its rates by one step of a fit from the true ones.

    The curvature of χ² would say more, since a fit's weights also allow for the error of its theory.
    """
    fewer = own | {"filaments": _TRACES} if kind == "profile" else own
    if len(experiments := filmed(motor, kind, fewer, 0, _EXPERIMENTS)) < _EXPERIMENTS:
        return np.full(len(names), np.inf)  # some saw no motor at all
    joint = Joint(experiments[:1], motor, names, ())
    labels, x = parameters.labels(joint.shapes), joint.start.copy()
    wanted, rates = [labels.index(name) for name in names], np.array(list(map(is_rate, labels)))
    x[wanted] = np.log([getattr(motor, name) for name in names])
    for _ in range(2):
        x = joint.squares(_STEPS).descents(x[None], rates, rough=True)[0].best.x
        joint.refined(x)
    slopes = joint.squares(_STEPS).residuals(joint.chart.values(x))[1] * joint.chart.slopes(x)
    spread, flat = covariance(slopes.T @ slopes, np.ones(len(x), bool))
    (seen,), values = joint.observations(), [one.observed["intensity"].values for one in experiments]
    alike = np.stack([one for one in values if one.shape == seen.values.shape], 1)  # none of it saturated
    errors = (spread @ slopes[: len(alike)].T @ seen.whitened(alike)).std(1, ddof=1)
    return (
        np.where(flat, np.inf, errors)[wanted] * (fewer.get("filaments", 1) / own.get("filaments", 1)) ** 0.5
    )


def _errors(information: np.ndarray) -> np.ndarray:
    told = np.diag(information) > 0
    spread, flat = covariance(np.nan_to_num(information), told)
    return np.where(told & ~flat, np.sqrt(np.abs(np.diag(spread))), np.inf)


def precision(
    motor: Motor, observable: str, *, concentration: Numbers, length: Numbers, **settings: Numbers
) -> "xr.Dataset":
    """How well an experiment that has yet to be made would fix each of a motor's rates.

    A grid of tracks takes one compilation, and holds where motors seldom meet. Each point of a plan of images
    simulates 128 experiments, which can take a minute, and gives the scatter of their fits. The
    intervals of such fits are wider, since they also allow for the error of the theory.

    Args:
        motor: The rates that you expect, as single numbers.
        observable: "tracks", "profile" or "kymograph".
        concentration: In nM. This and each other setting is a number, or a flat list, which becomes a
            dimension.
        length: Of a filament, in µm.
        **settings: Tracks and kymographs need the film's `duration` and `interval`, in seconds. Tracks also
            take the number of `filaments` (1), their `lanes` (1), the share that is `labelled` (1),
            `bleaching` per second (0), the error of `localisation` (0.02 µm), and the `shortest` track (3
            frames). A profile is a mean over `filaments` (15). Images take `pixel` (0.1 µm), `blur` (0.12
            µm), the `scale` in counts of a motor (300), and a pixel's `background` (5).

    Returns:
        An `xarray.Dataset` with each rate's relative error, which is infinite if the fit could not tell it. A
        plan of tracks also has their number, as `tracks`.

    >>> kinesin = jn.Motor(speed=0.8, step=0.008, attachment=0.004, detachment=0.2)
    >>> plan = jn.precision(kinesin, "tracks", concentration=[0.1, 0.4], length=8, duration=300, interval=0.2)
    >>> plan.attachment.round(2).values.tolist()
    [0.1, 0.05]
    """
    import xarray as xr

    if (
        observable not in _SETTINGS
        or not isinstance(motor, Motor)
        or is_traced((motor, concentration, length, settings))
    ):
        raise ValueError(
            f"`precision` takes a `Motor` and one of {', '.join(_SETTINGS)}, outside jit, vmap and grad."
        )
    for name in settings.keys() - _SETTINGS[observable].keys():
        raise ValueError(
            f"A plan of {observable} takes no `{name}`. It takes {', '.join(_SETTINGS[observable])}."
        )
    given: Options = {"concentration": concentration, "length": length} | _SETTINGS[observable] | settings
    for name in (name for name, value in given.items() if value is None):
        raise ValueError(f"A plan of {observable} needs the `{name}`.")
    for name, value in given.items():
        least, most = 2 * (name == "shortest"), 1 if name == "labelled" else np.inf
        if check_range(
            name, value, least, most, positive=name not in ("bleaching", "background", "shortest")
        ).ndim > 1 or not np.size(value):
            raise ValueError(f"`{name}` must be a number or a flat list of numbers.")
    motor = motor.replace(pause=None, resume=None) if not np.any(motor.pause) else motor
    present(motor, "speed", "step", "attachment", "detachment", *["end"] * (observable != "tracks"))
    if any(map(np.ndim, jax.tree.leaves(motor))):
        raise ValueError("`precision` is for one motor, whose rates are single numbers.")
    if lacking := [
        k for k in further_rates(motor, ()) if observable != "tracks" or k not in ("`pause`", "`direction`")
    ]:
        raise ValueError(f"A plan of {observable} does not have {' or '.join(lacking)}: leave that out.")
    axes = {name: np.asarray(value, float) for name, value in given.items() if np.ndim(value)}
    shape, names = tuple(map(len, axes.values())), tuple(k for k in _RATES[observable] if getattr(motor, k))
    if (count := int(np.prod(shape))) > _MOST_POINTS:
        raise ValueError(f"The plan has {count:,} points and the limit is {_MOST_POINTS:,}: use fewer.")
    grid = {
        k: np.broadcast_to(v, shape).ravel()
        for k, v in (given | dict(zip(axes, np.ix_(*axes.values()), strict=True))).items()
    }
    found = {}
    if observable == "tracks":
        films = Filming._make(
            lengthened(grid[k], standard(count, _AT_ONCE)).astype(float_type()) for k in Filming._fields
        )
        information, found["tracks"] = (np.asarray(v, float)[:count] for v in _of_films(motor, films, names))
        errors = list(map(_errors, information))
    else:
        points = [dict(zip(grid, values, strict=True)) for values in zip(*grid.values(), strict=True)]
        with warnings.catch_warnings(action="ignore"):  # of made-up experiments
            errors = [
                _of_images(motor, observable, own, names) for own in tqdm(points, delay=2, disable=None)
            ]
    found = dict(zip(names, np.transpose(errors), strict=True)) | found
    return xr.Dataset(
        {k: (tuple(axes), v.reshape(shape)) for k, v in found.items()},
        axes,
        {k: float(v) for k, v in given.items() if k not in axes},
    )
