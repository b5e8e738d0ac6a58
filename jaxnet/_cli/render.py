"""`jaxnet render`."""

from typing import Any

import click
import numpy as np

from jaxnet import ConvergenceError, _imaging, _units, observables
from jaxnet._cli import models, networks, options
from jaxnet._files.images import write_image
from jaxnet._laboratory.settings import amount
from jaxnet._network import microns

_PIXEL = 0.1  # µm, as with most cameras behind an objective of 100×


@click.command("render")
@networks.network_options
@options.motor_options
@click.option("--concentration", metavar="5nM", help="The motors' concentration in solution.")
@options.bath_options
@options.correlations_option
@click.option("--pixel", metavar="100nm", help="By default 100 nm, or that of lines which are in pixels.")
@click.option("--blur", metavar="120nm", help="σ of the microscope. By default 1.2 pixels.")
@click.option("--scale", default=1.0, show_default=True, help="Counts for each motor.")
@click.option("--background", default=0.0, show_default=True, help="Counts in each pixel.")
@click.option("-o", "--output", "image", required=True, metavar="OUT.tif", help="A calibrated TIFF.")
def command(**o: Any) -> None:
    """Predict the micrograph of a motor on the network in FILE, in a field that takes in all of it."""
    options.check_outputs(o)
    net = networks.network(o)
    if (bath := models.bath(o | dict.fromkeys(("density", "q", "omega")), net)) is None:
        raise ValueError("A micrograph needs --motor and --concentration.")
    unit, drawn = float(microns(net, bath.unit)), net.unit == _units.PIXEL
    pixel = amount(o["pixel"], "pixel") or (unit if drawn else _PIXEL)
    origin, shape = _imaging.whole_field(net, unit, pixel)
    if drawn and pixel == unit and _imaging.geometry(net).points.min() >= 0:  # so that the lines lie on it
        origin, shape = 0 * origin, shape + np.rint(origin[::-1] / pixel).astype(int)
    values = observables.image(
        bath.motor,
        net,
        _units.quantity(o["concentration"], "concentration", "--concentration"),
        blur=amount(o["blur"], "blur") or 1.2 * pixel,
        **{"pixel": pixel, "origin": origin, "shape": shape, "unit": unit},
        **{name: o[name] for name in ("scale", "background", "correlations", "volume")},
    )
    if np.isnan(values).any():
        raise ConvergenceError("The steady state was not found. `jaxnet solve --sites true` says more.")
    write_image(o["image"], values, pixel, origin)
    click.echo(
        f"Wrote {shape[1]} × {shape[0]} pixels of {pixel:.4g} µm, from x = {origin[0]:.4g} and y = "
        f"{origin[1]:.4g} µm, with up to {values.max():.4g} counts."
    )
