"""What a microscope records of a whole network: densities, an image, and a movie of a simulation."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _camera, _imaging
from jaxnet._checks import check_range, guarded, in_range, is_traced, nan_where
from jaxnet._engines import solve
from jaxnet._filament import (
    by_motor,
    offered,
)
from jaxnet._lattice.draws import seed_of
from jaxnet._lattice.job import frames_in
from jaxnet._lattice.tally import Run
from jaxnet._meanfield.state import State
from jaxnet._models.mixture import Mixture, first_motor
from jaxnet._models.motor import Motor, needed_rates
from jaxnet._network import Network, labels_of, microns
from jaxnet._process.traffic import is_mixed
from jaxnet._types import Key, Numbers, Numeric, Values

_FINE_STEP = 1e-9  # µm, for a motor that has none: any filament is longer


def _solved(
    motor: Motor | Mixture,
    net: Network,
    concentration: Any,
    unit: Numeric | None,
    volume: Numeric | None,
    sites: bool,
    correlations: bool,
) -> State:
    model = offered(motor, concentration, unit, volume)
    needs_step = sites or volume is not None or is_mixed(net, model)
    if (
        isinstance(motor, Motor)
        and not needs_step
        and all(v is None for v in (motor.step, motor.entry, motor.end))
    ):
        model = motor.replace(step=_FINE_STEP).at(concentration, unit=unit)  # no density then depends on it
    return solve(
        net,
        model,
        sites=sites,
        correlations=correlations,
        throw=False,
    )


@guarded
def segment_densities(
    motor: Motor | Mixture,
    net: Network,
    concentration: Numbers | None = None,
    *,
    unit: Numeric | None = None,
    sites: bool | None = None,
    correlations: bool = False,
    finite: bool = False,
    volume: Numeric | None = None,
) -> PyTree[Array]:
    """The `segment_density` of `solve(net, motor.at(concentration))`, for use in a `fit`.

    A solve that fails gives NaN, from which `fit` steps back.

    Args:
        motor: A `Motor`, or a `Mixture`.
        net: The network.
        concentration: In nM: a number or an array. A mixture has its own.
        unit: As for `motor.at`.
        sites: Whether segments have the motor's true number, or infinitely many.
        correlations: As for `solve`.
        finite: Another name for `sites`.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> kinesin = jn.Motor(speed=0.8, attachment=0.1, detachment=0.3)
    >>> jn.observables.segment_densities(kinesin, jn.graphs.ring(2), 1.0).round(2).tolist()
    [0.25, 0.25]
    """
    state = _solved(motor, net, concentration, unit, volume, finite if sites is None else sites, correlations)
    return by_motor(motor, state, lambda own: own.segment_density)


@guarded
def image(
    motor: Motor | Mixture,
    net: Network,
    concentration: Numeric | None = None,
    *,
    pixel: float,
    blur: Numeric,
    shape: tuple[int, int] | np.ndarray | None = None,
    origin: tuple[float, float] | np.ndarray | None = (0.0, 0.0),
    scale: Numeric = 1.0,
    background: Numeric = 0.0,
    unit: float | None = None,
    sites: bool | None = None,
    correlations: bool = False,
    finite: bool = True,
    volume: Numeric | None = None,
) -> PyTree[Array]:
    """What a microscope records of a network, seen along z: background + scale × the motors in each pixel.

    The geometry, `pixel`, `origin` and `unit` cannot be traced.

    Args:
        motor: A `Motor` with a `step`, or a `Mixture`.
        net: A network with positions.
        concentration: One number, in nM. A mixture has its own.
        pixel: Its size, in µm.
        blur: The width σ of the microscope's Gaussian, in µm.
        shape: (rows, columns). Rows run along y, and columns along x. By default they reach beyond the
            filaments.
        origin: (x, y) of the first pixel's centre, in µm. With None, the field takes in all filaments with a
            margin of ten pixels.
        scale: The counts from one motor.
        background: Those of an empty pixel.
        unit: As for `motor.at`.
        sites: Whether segments have the motor's true number, as they do by default.
        correlations: As for `solve`.
        finite: Another name for `sites`.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> net, kip3 = jn.Network.from_filaments([[(0, 0), (5, 0)]]), jn.Motor.preset("kip3").replace(end=2.0)
    >>> jn.observables.image(kip3, net, 1.0, pixel=0.1, blur=0.12, origin=None, sites=False).shape
    (21, 71)
    """
    if is_traced((pixel, origin, unit, net.positions)):
        raise ValueError(
            "An image's geometry cannot be traced. Build the network outside, and call `crossed` inside."
        )
    check_range("pixel", pixel, positive=True)
    size = float(
        microns(net, first_motor(motor).unit if unit is None and isinstance(motor, Mixture) else unit)
    )
    check_range("unit", size, positive=True)
    corner, shape = _imaging.field_of_view(net, size, pixel, origin, shape)
    layout, cells = _imaging.lay_out(net, pixel / size, corner)
    blur = in_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    finite = bool(finite if sites is None else sites)
    state = _solved(motor, net, concentration, size, volume, finite, correlations)
    if state.density.ndim:
        raise ValueError("An image is for one concentration and one motor. Use `jax.vmap` for several.")
    step = needed_rates(first_motor(motor).motor if isinstance(motor, Mixture) else motor, "step")[0]
    finite = state.site_counts() is not None
    counts = state.site_counts() if finite else net.length * size / step

    def seen(own: State) -> Values:
        light = _imaging.render(
            own.profiles(cells), counts, finite * own.junction_density, blur / pixel, layout, shape=shape
        )
        return background + scale * net.lanes * light

    return nan_where(
        by_motor(motor, state, seen), ~state.converged, (motor, concentration, blur, scale, background)
    )


def movie(
    run: Run,
    net: Network,
    *,
    pixel: float,
    blur: float,
    key: Key | None,
    scale: float = _camera.SCALE,
    background: float = _camera.BACKGROUND,
    bleaching: float = 0.0,
    filament: int | None = None,
    shape: tuple[int, int] | np.ndarray | None = None,
    origin: tuple[float, float] | np.ndarray | None = None,
) -> np.ndarray:
    """Counts (frames, rows, columns) of a camera that films the labelled motors of a run.

    Each frame is an instant of the first replica, so nothing smears. Each motor's light falls on the pixels
    through a Gaussian, and each pixel has Poisson noise. It shows all kinds alike: for one channel, pass one
    of `run.kinds`.

    Args:
        run: A simulation of a motor with a `step`, which was given an `interval`.
        net: Its network.
        pixel: Its size, in µm.
        blur: The width σ of the Gaussian, in µm.
        key: A JAX key or a whole number, for the noise and the bleaching. With None there is neither.
        scale: The counts from one motor in one frame.
        background: Those of an empty pixel.
        bleaching: The rate at which a motor goes dark, per second from its first frame.
        filament: The index of one, for the kymograph (frames, pixels) of its own motors. The first pixel
            begins at its minus end.
        shape: As for `image`.
        origin: As for `image`. By default the field reaches ten pixels beyond the filaments, and its first
            pixel is a whole number of pixels from 0.

    >>> net, kinesin = jn.Network.from_filaments([[(0, 0), (8, 0)]]), jn.Motor.preset("kif5b")
    >>> run = jn.simulate(net, kinesin.at(100.0), time=600, interval=0.5, key=0)
    >>> jn.observables.movie(run, net, pixel=0.1, blur=0.12, key=0).shape
    (1200, 21, 101)
    """
    if not isinstance(run, Run) or run.tracks is None or run.unit is None:
        raise ValueError(
            "A movie needs a run of a motor with a `step`, for which `simulate` had an `interval`."
        )
    labels_of(net, run)  # which refuses another network
    given = {"pixel": pixel, "blur": blur, "scale": scale, "background": background, "bleaching": bleaching}
    for name, value in given.items():
        if check_range(name, value, positive=name in ("pixel", "blur")).ndim:
            raise ValueError(f"`{name}` must be one number.")
    check_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    if key is None and bleaching:
        raise ValueError("Motors bleach at random, so `bleaching` needs a `key`.")
    spots = run.tracks[run.tracks["film"] == 0] if "film" in run.tracks else run.tracks
    rng = None if key is None else np.random.default_rng(seed_of(key))
    frame = np.rint(spots["time (s)"].to_numpy() / run.frame_interval).astype(int)
    shown = np.ones(len(frame), bool)
    if rng is not None:
        shown = _camera.still_bright(spots["track"].to_numpy(), frame, bleaching * run.frame_interval, rng)
    field: tuple[int, ...]
    if filament is None:
        corner, field = _imaging.field_of_view(net, run.unit, pixel, origin, shape)
        places = (spots[["x (µm)", "y (µm)"]].to_numpy() - corner * run.unit)[:, ::-1]
    elif shape is not None or origin is not None:
        raise ValueError("A kymograph spans its `filament`: leave `shape` and `origin` out.")
    else:
        field = (_camera.pixels_along(net, filament, run.unit / pixel),)
        places, shown = (
            spots[["position (µm)"]].to_numpy() - pixel / 2,
            shown & (spots["filament"].to_numpy() == filament),
        )
    _camera.check_size(frames := frames_in(run.time, run.frame_interval), field)
    counts = _camera.light(frame[shown], places[shown] / pixel, blur / pixel, (frames, *field))
    _camera.expose(counts, scale, background, rng)
    return counts
