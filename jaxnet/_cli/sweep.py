"""`jaxnet sweep`."""

import math
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from jaxnet import PHASES, sweep
from jaxnet._checks import whole_number
from jaxnet._cli import models, networks, options
from jaxnet._files.writing import check_table, to_json, write_netcdf, write_table
from jaxnet._storage import suffix
from jaxnet._sweeps.sweep import MAX_POINTS
from jaxnet._types import Numbers, Options

if TYPE_CHECKING:
    import xarray as xr

_GRID = "VALUE|A,B,..|FROM:TO:N[:log]"


def _values(text: str, flag: str) -> Numbers:
    if ":" not in text:
        values = [options.number(part, flag) for part in text.split(",")]
        return values if len(values) > 1 else values[0]
    parts = text.removesuffix(":log").split(":")
    if len(parts) != 3:
        raise ValueError(f"{flag} takes {_GRID}, got {text!r}.")
    start, stop, count = (options.number(part, flag) for part in parts)
    if text.endswith(":log") and min(start, stop) <= 0:
        raise ValueError(f"{flag}: a logarithmic grid needs ends above zero.")
    spacing = np.geomspace if text.endswith(":log") else np.linspace
    return spacing(start, stop, whole_number(f"N of {flag}", count, 1, MAX_POINTS))


def _columns(table: "xr.Dataset") -> dict[str, Iterable[object]]:
    shares = {f"fraction_{name}": table.phase_fraction.sel(phase=name, drop=True) for name in PHASES}
    frame = table.drop_dims("phase").assign(shares).to_dataframe(list(table.current.dims)).reset_index()
    per_second = {"current_per_s": frame["current"].tolist()} if table.current.units == "1/s" else {}
    return {name: frame[name].tolist() for name in frame} | per_second


def _readable(table: "xr.Dataset", with_points: bool) -> str:
    counts = zip(*np.unique(table.regime, return_counts=True), strict=True)
    regimes = ", ".join(f"{count} {name}" for name, count in counts)
    points = table[["current", "regime"]].to_dataframe().to_string(max_rows=60) + "\n" if with_points else ""
    return f"{points}{int(table.converged.sum())} of {table.converged.size} points converged: {regimes}"


def _draw(path: str, table: "xr.Dataset") -> None:
    from matplotlib.figure import Figure

    from jaxnet import plot
    from jaxnet._plots import style

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.current(table, left)
    (plot.regime_map if table.current.squeeze().ndim == 2 else plot.phase_fractions)(table, right)
    style.save(figure, path)


@click.command("sweep")
@networks.network_options
@click.option("--density", metavar=_GRID, help="Densities.")
@click.option("--q", metavar=_GRID, help="Backstep ratios, for pasep and lk.")
@click.option("--omega", metavar=_GRID, help="Exchange rates, for lk.")
@options.motor_options
@click.option(
    "--concentration", metavar=_GRID, help="With --motor: its concentrations, in nM. Currents are per second."
)
@options.bath_options
@options.sites_option("infinitely many")
@click.option("--output", "-o", metavar="OUT.csv|OUT.nc", help="Write every point, as a table or NetCDF.")
@click.option("--checkpoint", metavar="FILE", help="Save progress here, and resume from it.")
@options.correlations_option
@options.json_option
@options.plot_option
def command(**o: Any) -> None:
    """Solve the network in FILE on a grid of parameters."""
    options.check_outputs(o)
    net = networks.network(o)
    if bath := models.bath(o, net):
        kind, given = (
            partial(bath.motor.at, unit=bath.unit, volume=bath.volume),
            {"concentration": o["concentration"]},
        )
    else:
        kind, given = models.model_class(o)  # type: ignore[assignment]
    grid: Options = {name: _values(text, f"--{name}") for name, text in given.items()}
    if not any(np.size(values) > 1 for values in grid.values()):
        raise ValueError("Nothing to sweep: give a parameter several values, as in --density 0.1:0.9:17.")
    if o["output"] and suffix(o["output"]) != ".nc":
        check_table(o["output"], math.prod(map(np.size, grid.values())))
    table = sweep(net, kind, **{k: o[k] for k in ("sites", "correlations", "checkpoint")}, **grid)
    with options.printed_last(
        to_json(_columns(table)) if o["as_json"] else _readable(table, not o["output"])
    ):
        if o["output"] and suffix(o["output"]) == ".nc":
            write_netcdf(o["output"], table)
        elif o["output"]:
            write_table(o["output"], _columns(table))
        if o["plot"]:
            _draw(o["plot"], table)
    if not table.converged.all():
        raise SystemExit(1)
