"""`jaxnet simulate`."""

import dataclasses
from typing import Any

import click

from jaxnet import Model, Network, Run, State, simulate, solve
from jaxnet._cli import mixtures, models, networks, options
from jaxnet._cli.models import ChosenModel
from jaxnet._cli.solve import write_tables
from jaxnet._files.writing import to_json, write_table
from jaxnet._laboratory.settings import amount
from jaxnet._lattice.job import KERNELS
from jaxnet._process.traffic import is_mixed
from jaxnet._types import Numeric, Options

_COLUMNS = ("density", "density_error", "current", "current_error")


def _draw(path: str, net: Network, state: State | None, run: Run, **colours: Any) -> None:
    from matplotlib.figure import Figure

    from jaxnet import plot
    from jaxnet._plots import network, style

    ratios = [1.3, 1] if state else [1]
    figure = Figure(figsize=(11.5, 5) if state else (9, 6.5), layout="constrained")
    left, *right = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
    if run.kymograph.size:
        plot.kymograph(run, left)
    elif network.can_draw(net):
        plot.network(net, run, left, **colours)
    else:
        plot.distribution(run, left)
    if state:
        plot.comparison(state, run, *right)
    style.save(figure, path)


def _report(net: Network, traffic: ChosenModel, run: Run, as_json: bool) -> str:
    kinds = mixtures.of_kinds(net, traffic.model, run, _COLUMNS) if traffic.equivalent is None else {}
    if as_json:
        names = ("current", "current_error", "density", "density_error", "autocorrelation_time", "time")
        return to_json(
            traffic.with_seconds({name: getattr(run, name) for name in (*names, "settled", "interrupted")})
            | models.pool_fields(run)
            | ({"kinds": kinds} if kinds else {})
        )

    def span(time: Numeric) -> str:
        return f"{time:.6g}" if traffic.seconds is None else f"{time * traffic.seconds:.4g} s"

    return (
        f"Lattice   {net.lanes * (run.sites.sum() + net.n_junctions)} sites, time {span(run.time)}\n"
        f"Model     {traffic}\n"
        f"Density   {run.density:.6f} ± {run.density_error:.6f}\n"
        f"Current   {traffic.current(run.current, run.current_error)}\n"
        f"{models.pool_line(run)}{''.join(map(mixtures.line_of, kinds, kinds.values()))}"
        f"Autocorrelation time {span(run.autocorrelation_time)}: {'NOT ' * (not run.settled)}settled"
    )


def _for_tracks(o: Options, traffic: ChosenModel) -> ChosenModel:
    """A motor's are in seconds, and so the options' times become."""
    if traffic.seconds is None or isinstance(traffic.model, Model):
        if o["interval"] is None:
            raise ValueError("--tracks needs --interval, the time from frame to frame in 1/p.")
        o["interval"] = options.number(o["interval"], "--interval")
        return traffic
    o |= {name: o[name] and o[name] * traffic.seconds for name in ("time", "warmup")}
    o["interval"] = amount(o["interval"], "interval") or options.INTERVAL
    if traffic.equivalent is None:
        return traffic
    return ChosenModel(dataclasses.replace(traffic.model, in_seconds=True), traffic.equivalent, 1.0, 1.0)


@click.command("simulate")
@networks.network_options
@options.model_options
@options.sites_option("that, or 100 for a model", int)
@click.option("--time", default="1e4", show_default=True, help=f"Time to measure. {options.TIME_HELP}")
@click.option("--warmup", help="Time to discard first. By default a fifth of --time.")
@click.option("--replicas", type=int, default=1, help="Runs to average.")
@click.option(
    "--start", type=click.Choice(["uniform", "mean-field"]), default="uniform", help="The initial densities."
)
@click.option("--kernel", type=click.Choice(KERNELS), help="By default the fastest.")
@click.option("--path", metavar="A,B,..", help="Junctions along which --plot draws a kymograph.")
@click.option("--tracks", metavar="OUT.csv", help="Write a row for each labelled motor in each frame.")
@options.filming_options
@click.option("--checkpoint", metavar="FILE", help="Save progress here, and resume from it.")
@options.correlations_option
@options.json_option
@options.plot_option
@options.colour_options
@options.table_options
def command(**o: Any) -> None:
    """Simulate the network in FILE site by site, and compare one kind of motor with mean field."""
    options.check_outputs(o)
    options.refuse_without(o, "tracks", "interval", "labelled")
    traffic = models.traffic(o, net := networks.network(o), finite=True)
    model = (traffic := _for_tracks(o, traffic) if o["tracks"] else traffic).model
    if o["correlations"] and not (o["plot"] or o["start"] == "mean-field"):
        raise ValueError(
            "--correlations is for the theory in --plot or --start mean-field: give one of those, or "
            "leave it out."
        )
    theory = {name: o[name] for name in ("sites", "correlations")}
    start = solve(net, model, **theory) if o["start"] == "mean-field" else None
    path = networks.junctions(net, o["path"].split(",")) if o["path"] else None
    settings = {name: o[name] for name in ("sites", "time", "warmup", "replicas", "kernel", "checkpoint")}
    run = simulate(
        net,
        model,
        key=o["seed"],
        start=start,
        path=path,
        interval=o["interval"],
        labelled=o["labelled"],
        **settings,
    )
    labelled = {"": run} | {f"{name}_": own for name, own in run.several_kinds().items()}
    segments, junctions = (
        {label + n: getattr(own, f"{part}_{n}") for label, own in labelled.items() for n in _COLUMNS}
        for part in ("segment", "junction")
    )
    with options.printed_last(_report(net, traffic, run, o["as_json"])):
        write_tables(o, net, traffic, run, {"sites": run.sites, **segments}, junctions)
        if o["tracks"]:
            write_table(o["tracks"], dict(run.tracks.items()))
        if o["plot"]:
            state = start or (
                None if is_mixed(net, model) and not o["correlations"] else solve(net, model, **theory)
            )
            _draw(o["plot"], net, state, run, **options.colours(o))
    if run.interrupted:
        raise SystemExit(130)
