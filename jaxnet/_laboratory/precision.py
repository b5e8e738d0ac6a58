"""`precision`: how well an experiment that has yet to be made would fix each rate."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxnet import _camera
from jaxnet._checks import check_range, float_type, is_traced
from jaxnet._compiled import compiled, jit, lengthened, standard
from jaxnet._fitting.uncertainty import covariance
from jaxnet._laboratory import kymograph, scatter
from jaxnet._laboratory.experiments import further_rates
from jaxnet._laboratory.information import Filming, of_tracks
from jaxnet._laboratory.scatter import Imaging, Scatter, Sizes
from jaxnet._models.motor import Motor, present
from jaxnet._types import Numbers, Options

if TYPE_CHECKING:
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
_MOST = Sizes(pixels=1_000, sites=12_000, frames=20_000, steps=100_000)  # a point then takes seconds, or 1 GB
_LEAST = Sizes(pixels=128, sites=1024, frames=256, steps=1024)  # up to which all plans share a program
_SPARE = 1.1  # on a film's steps, since its two end sites leave the cells a little narrower
_IMAGES_AT_ONCE = 4


@jit(static_argnums=2)
def _of_films(motor: Motor, films: Filming, names: tuple[str, ...]) -> tuple[Array, Array]:
    return jax.lax.map(lambda film: of_tracks(motor, film, names), films, batch_size=_AT_ONCE)


@compiled("a plan", waits=True)
def _of_images(motor: Motor, images: Imaging, *, names: tuple[str, ...], sizes: Sizes) -> Scatter:
    of_one = scatter.of_kymograph if sizes.frames else scatter.of_profile
    with jax.default_matmul_precision("highest"):
        return jax.vmap(lambda own: of_one(motor, own, names, sizes))(images)


def _sizes(motor: Motor, images: Imaging, is_film: bool) -> Sizes:
    steps = kymograph.steps_for(motor, _SPARE * motor.speed, images.duration, images.length)
    needed = images.pixels(), images.length / motor.step * (not is_film), images.frames(), steps
    found = Sizes._make(int(np.max(count)) + 1 for count in needed)
    for name, count, most in zip(Sizes._fields, found, _MOST, strict=True):
        if count > most:
            raise ValueError(
                f"An image of this plan takes {count:,} {name}, and the limit is {most:,}. Plan a shorter "
                "filament or film, or a coarser one."
            )
    found = Sizes._make(map(standard, found, _LEAST))
    return found if is_film else found._replace(frames=0, steps=0)


def _scatter(motor: Motor, grid: dict[str, np.ndarray], names: tuple[str, ...]) -> Iterator[np.ndarray]:
    """The relative errors of each point of a plan of images."""
    count = len(grid["length"])
    images = Imaging._make(grid.get(name, np.ones(count)).astype(float_type()) for name in Imaging._fields)
    sizes = _sizes(motor, images, "duration" in grid)
    for first in tqdm(range(0, count, _IMAGES_AT_ONCE), delay=2, disable=None):
        own = Imaging._make(lengthened(values[first:], _IMAGES_AT_ONCE, _IMAGES_AT_ONCE) for values in images)
        found = (
            np.asarray(v, float)[: count - first] for v in _of_images(motor, own, names=names, sizes=sizes)
        )
        for root, noise in zip(*found, strict=True):
            if not np.isfinite(root + noise).all():
                raise ValueError(
                    "The theory fails at a point of this plan. Turn on float64, or check the units."
                )
            spread, flat = covariance(root.T @ root, np.ones(len(root), bool))
            errors = np.sqrt(np.abs(np.diag(spread @ root.T @ noise @ root @ spread)))
            yield np.where(flat, np.inf, errors)[: len(names)]


def _errors(information: np.ndarray) -> np.ndarray:
    told = np.diag(information) > 0
    spread, flat = covariance(np.nan_to_num(information), told)
    return np.where(told & ~flat, np.sqrt(np.abs(np.diag(spread))), np.inf)


def precision(
    motor: Motor, observable: str, *, concentration: Numbers, length: Numbers, **settings: Numbers
) -> "xr.Dataset":
    """How well an experiment that has yet to be made would fix each of a motor's rates.

    A grid takes one compilation. A plan of tracks holds where motors seldom meet. One of images gives the
    scatter of their fits, for a known `blur` and traces that need no aligning. The intervals of such fits are
    wider, since they also allow for the error of the theory. An error above 0.5 says only that it is large.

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
        errors = list(_scatter(motor, grid, names))
    found = dict(zip(names, np.transpose(errors), strict=True)) | found
    return xr.Dataset(
        {k: (tuple(axes), v.reshape(shape)) for k, v in found.items()},
        axes,
        {k: float(v) for k, v in given.items() if k not in axes},
    )
