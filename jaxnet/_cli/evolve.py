"""`jaxnet evolve`."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import click
import jax
import numpy as np
from tqdm.auto import tqdm

from jaxnet import Film, Network, evolve
from jaxnet._checks import check_range
from jaxnet._cli import models, networks, options
from jaxnet._cli.models import ChosenModel
from jaxnet._evolution.evolve import check_size
from jaxnet._files.writing import check_table, to_json, write_netcdf, write_table
from jaxnet._network import segments_along
from jaxnet._process.traffic import is_mixed
from jaxnet._storage import atomic, suffix
from jaxnet._types import Options

_PARTS = 20  # calls, between which progress is shown and Ctrl-C is heard


def _film(net: Network, model: Any, o: Options) -> Film:
    check_range("--time", o["time"], positive=True)
    times, settings = np.linspace(0, o["time"], o["frames"] + 1), {k: o[k] for k in ("sites", "cells")}
    if is_mixed(net, model):
        return evolve(net, model, times, start=o["start"], **settings)
    check_size(net, model, times, **settings)
    size, parts = -(-o["frames"] // _PARTS), [evolve(net, model, times[:1], start=o["start"], **settings)]
    with tqdm(total=o["frames"], unit="frame", delay=2, disable=None) as bar:
        for done in range(0, o["frames"], size):
            ahead = times[1 : 1 + min(size, o["frames"] - done)]
            parts.append(jax.block_until_ready(evolve(net, model, ahead, start=parts[-1], **settings)))
            bar.update(len(ahead))
    return dataclasses.replace(jax.tree.map(lambda *values: np.concatenate(values), *parts), times=times)


@click.command("evolve")
@networks.network_options
@options.model_options
@click.option("--time", required=True, help=f"How long. {options.TIME_HELP}")
@click.option(
    "--frames", type=click.IntRange(1, 10**5), default=50, show_default=True, help="After the start."
)
@options.sites_option("that, or 100 for a model")
@click.option("--cells", type=int, default=20, show_default=True, help="Into which each segment is cut.")
@click.option("--start", type=float, help="The density at first. By default 0, or that of a closed network.")
@click.option("--output", "-o", metavar="OUT.csv|OUT.nc", help="Write a row per time and segment, or NetCDF.")
@click.option("--path", metavar="A,B,..", help="Junctions along which --plot draws a kymograph.")
@click.option("--animation", metavar="OUT.gif", help="Draw the network at each time.")
@options.json_option
@options.plot_option
@options.colour_options
def command(**o: Any) -> None:
    """Follow the densities on the network in FILE through time."""
    options.check_outputs(o)
    traffic = models.traffic(o, net := networks.network(o), finite=True)
    if o["start"] is None and (traffic.equivalent is None or np.any(traffic.equivalent.exchange)):
        o["start"] = 0.0
    path = networks.junctions(net, o["path"].split(",")) if o["path"] else None
    if path and not o["plot"]:
        raise ValueError("--path is for the kymograph that --plot draws: give that too.")
    if path and o["mark_crossings"] and not o["animation"]:
        raise ValueError(
            "--mark-crossings is for a picture of the network, and --path draws a kymograph: drop one."
        )
    if path:
        segments_along(net, path)
    if o["output"] and suffix(o["output"]) != ".nc":
        check_table(o["output"], (o["frames"] + 1) * net.n_segments)
    film = _film(net, traffic.model, o)
    totals = traffic.with_seconds({"time": film.times, "density": film.density, "current": film.current})
    shown = ["time_s", "density", "current_per_s"] if film.time_unit == "s" else list(totals)
    totals, shown = totals | models.pool_fields(film), [*shown, *models.pool_fields(film)]
    forms = [f">{max(len(name), 10)}" + (".6g" if name.startswith("time") else ".6f") for name in shown]
    rows = (" ".join(map(format, row, forms)) for row in zip(*map(totals.get, shown), strict=True))
    readable = "\n".join([" ".join(f"{name:>10}" for name in shown), *rows])
    with options.printed_last(to_json(totals) if o["as_json"] else readable):
        if o["output"]:
            _write(o["output"], net, traffic, film)
        if o["plot"] or o["animation"]:
            _draw(o, net, film, path)


def _write(path: str, net: Network, traffic: ChosenModel, film: Film) -> None:
    if suffix(path) == ".nc":
        write_netcdf(path, film.to_xarray(net))
        return
    count, frames = net.n_segments, len(film.times)
    ends = {k: [net.names[v] for v in getattr(net, k).tolist()] * frames for k in ("source", "target")}
    values = {name: np.ravel(getattr(film, f"segment_{name}")) for name in ("density", "current")}
    for kind, own in film.several_kinds().items():
        values |= {
            f"{kind}_{name}": np.ravel(getattr(own, f"segment_{name}")) for name in ("density", "current")
        }
    write_table(
        path,
        traffic.with_seconds(
            {"time": np.repeat(film.times, count), "segment": np.tile(np.arange(count), frames)}
            | ends
            | values
        ),
    )


def _draw(o: Options, net: Network, film: Film, path: Sequence[Hashable] | None) -> None:
    from jaxnet import plot
    from jaxnet._plots import style

    if o["plot"]:
        ax: Any = (
            plot.film(net, film, path, log=o["log"])
            if path
            else plot.network(net, film.at(-1), **options.colours(o))
        )
        style.save(ax.figure, o["plot"])
    if o["animation"]:
        with atomic(o["animation"]) as temporary:
            plot.animation(net, film, **options.colours(o)).save(temporary, writer="pillow")
