"""`jaxnet render`."""

import dataclasses
from typing import Any

import click
import numpy as np

from jaxnet import ConvergenceError, Mixture, Network, _camera, _imaging, _units, observables, simulate
from jaxnet._cli import mixtures, models, networks, options
from jaxnet._files.images import write_image
from jaxnet._laboratory.settings import amount
from jaxnet._lattice.job import frames_in
from jaxnet._models.mixture import first_motor, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._network import microns
from jaxnet._types import Options

_PIXEL = 0.1  # µm, as with most cameras behind an objective of 100×


def _filmed(
    o: Options, net: Network, model: Bath | Mixture, unit: float, view: Options
) -> tuple[list[np.ndarray], float]:
    """The movie or the kymograph of each motor, and its interval."""
    if o["correlations"]:
        raise ValueError("--correlations is for the theory, and a movie is simulated: leave it out.")
    time, interval = (
        float(amount(o["time"], "duration") or 0),
        amount(o["interval"], "interval") or options.INTERVAL,
    )
    if (filament := o["kymograph"]) is not None:
        view = view | {"origin": None, "shape": None}
        field = (_camera.pixels_along(net, filament, unit / view["pixel"]),)
    motors = [k for k, v in kinds_of(model).items() if isinstance(v, Bath)]
    _camera.check_size(
        len(motors) * frames_in(time, interval), tuple(view["shape"]) if filament is None else field
    )
    warmup = None if o["warmup"] is None else _units.quantity(o["warmup"], "time", "--warmup")
    run = simulate(
        net, model, time=time, warmup=warmup, key=o["seed"], interval=interval, labelled=o["labelled"]
    )
    view = view | {"bleaching": o["bleaching"] or 0, "filament": filament}
    channels = [
        observables.movie(run.kinds[name], net, key=(o["seed"] + k) % 2**32, **view)
        for k, name in enumerate(motors)
    ]
    return channels, interval


@click.command("render")
@networks.network_options
@options.motor_options
@options.concentration_option
@options.bath_options
@options.correlations_option
@click.option("--pixel", metavar="100nm", help="By default 100 nm, or that of lines which are in pixels.")
@click.option("--blur", metavar="120nm", help="σ of the microscope. By default 1.2 pixels.")
@click.option("--scale", type=float, help=f"Counts for each motor: 1, or in a movie {_camera.SCALE:g}.")
@click.option(
    "--background", type=float, help=f"Counts in each pixel: 0, or in a movie {_camera.BACKGROUND:g}."
)
@click.option("--time", metavar="60s", help="Simulate so long, and write a movie of single motors.")
@click.option("--warmup", metavar="10s", help="Time before the movie. By default a fifth of --time.")
@options.filming_options
@click.option("--bleaching", type=float, help="The rate at which a motor goes dark, in 1/s.")
@click.option(
    "--kymograph", type=int, metavar="FILAMENT", help="Write this filament's, in place of the movie."
)
@click.option("-o", "--output", "image", required=True, metavar="OUT.tif", help="A calibrated TIFF.")
def command(**o: Any) -> None:
    """Predict the micrograph of a motor on the network in FILE, or with --time a movie."""
    options.refuse_without(o, "time", "warmup", "interval", "labelled", "bleaching", "kymograph")
    options.check_outputs(o)
    net = networks.network(o)
    model: Bath | Mixture
    if mixtures.is_given(o):
        model = mixtures.chosen(o, net)
        bath = first_motor(model)
    elif alone := models.bath(o | dict.fromkeys(("density", "q", "omega")), net):
        concentration = _units.quantity(o["concentration"], "concentration", "--concentration")
        model = bath = dataclasses.replace(alone, concentration=concentration, in_seconds=True)
    else:
        raise ValueError("A micrograph needs --motor and --concentration.")
    unit, drawn = float(microns(net, bath.unit)), net.unit == _units.PIXEL
    pixel = amount(o["pixel"], "pixel") or (unit if drawn else _PIXEL)
    origin, shape = _imaging.whole_field(net, unit, pixel)
    if drawn and pixel == unit and _imaging.geometry(net).points.min() >= 0:  # so that the lines lie on it
        origin, shape = 0 * origin, shape + np.rint(origin[::-1] / pixel).astype(int)
    view: Options = {
        "pixel": pixel,
        "origin": origin,
        "shape": shape,
        "blur": amount(o["blur"], "blur") or 1.2 * pixel,
    }
    view |= {name: o[name] for name in ("scale", "background") if o[name] is not None}
    if o["time"]:
        channels, interval = _filmed(o, net, model, unit, view)
    else:
        theory, interval = {"correlations": o["correlations"], "volume": getattr(model, "volume", None)}, None
        motor, amounts = (model, None) if isinstance(model, Mixture) else (bath.motor, concentration)
        seen = observables.image(motor, net, amounts, unit=unit, **view, **theory)
        channels = [*map(np.asarray, seen.values() if isinstance(seen, dict) else [seen])]
    if np.isnan(values := channels[0]).any():
        raise ConvergenceError("The steady state was not found. `jaxnet solve --sites true` says more.")
    in_plane = o["kymograph"] is None
    write_image(o["image"], values, pixel, origin * in_plane, interval, channels[1:])
    frames = f"{len(values)} frames, {interval:.4g} s apart, of " if interval else ""
    pixels, place = f"{shape[1]} × {shape[0]}", f"x = {origin[0]:.4g} and y = {origin[1]:.4g} µm"
    pixels, place = (pixels, place) if in_plane else (values.shape[1], "the minus end")
    click.echo(
        f"Wrote {frames}{pixels} pixels of {pixel:.4g} µm, from {place}, "
        f"with up to {max(map(np.max, channels)):.4g} counts."
        + " Each motor has a channel."
        * (len(channels) > 1)
    )
