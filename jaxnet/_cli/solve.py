"""`jaxnet solve`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxnet import PHASES, Model, Network, State, _models, solve
from jaxnet._cli import networks, options
from jaxnet._files.writing import to_json, write_table
from jaxnet._network import origin_of, wiring_of


def summary(net: Network, model: Model, state: State) -> dict[str, Any]:
    count = len(wiring_of(net).source)
    counts = np.bincount(np.asarray(state.phase_code)[:count], minlength=len(PHASES))
    return {
        "model": type(model).__name__,
        "parameters": _models.parameters_of(model),
        "junctions": net.n_junctions,
        "segments": count,
        "links": net.n_segments - count,
        "regime": state.regime,
        "density": state.density,
        "current": state.current,
        "phases": {name: count for name, count in zip(PHASES, counts, strict=True) if count},
        "converged": state.converged,
        "residual": state.residual,
        "steps": state.steps,
    }


def readable(net: Network, model: Model, state: State) -> str:
    found = summary(net, model, state)
    phases, links = found["phases"], f", {found['links']} links" * bool(found["links"])
    return (
        f"Network   {net.n_junctions} junctions, {found['segments']} segments{links}\n"
        + f"Columns   {origin_of(net)}\n" * bool(origin_of(net))
        + f"Model     {options.describe(model)}\n"
        f"Regime    {state.regime}\n"
        f"Density   {state.density:.6g}\n"
        f"Current   {state.current:.6g} p\n"
        f"Phases    {', '.join(f'{count} {name}' for name, count in phases.items())}\n"
        f"Converged in {state.steps} steps, to a current imbalance of {state.residual:.0e}"
    )


def write_tables(
    o: options.Options, net: Network, segments: dict[str, Any], junctions: dict[str, Any]
) -> None:
    if o["segments"]:
        ends = {k: [net.names[v] for v in getattr(net, k).tolist()] for k in ("source", "target")}
        ends |= {"filament": net.filament} if wiring_of(net).links or o["traced"] else {}
        write_table(
            o["segments"], {"segment": range(net.n_segments), **ends, "length": net.length, **segments}
        )
    if o["junctions"]:
        write_table(o["junctions"], {"junction": list(net.names), **junctions})


def draw(path: str, title: str, net: Network, model: Model, state: State) -> None:
    from matplotlib.figure import Figure

    from jaxnet import plot
    from jaxnet._plots import network, style

    figure = Figure(figsize=(12, 5.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.45, 1])
    if network.can_draw(net):
        plot.network(net, state, left)
    else:
        options.note("The network is too large to draw, so the picture shows its distribution of densities.")
        plot.distribution(state, left)
    plot.effective_rates(state, model, right)
    figure.suptitle(f"{style.literal(title)}: {options.describe(model)}. Regime {state.regime}")
    style.save(figure, path)


@click.command("solve")
@networks.network_options
@options.model_options
@click.option("--sites", type=float, help="Sites on a segment of mean length. Without it, infinitely many.")
@options.correlations_option
@options.json_option
@options.plot_option
@options.table_options
def command(**o: Any) -> None:
    """Find the steady state of the network in FILE."""
    options.check_outputs(o)
    net, model = options.model(o, networks.network(o))
    state = solve(net, model, sites=o["sites"], correlations=o["correlations"])
    segments = {"phase": state.phase, "density": state.segment_density, "current": state.segment_current}
    segments |= {name: getattr(state, name) for name in ("current_in", "current_out", "alpha", "beta")}
    arriving = np.bincount(net.target, state.current_out, net.n_junctions)
    arriving += np.asarray(wiring_of(net).reservoirs(np)[0]) * (1 - np.asarray(state.junction_density))
    with options.printed_last(
        to_json(summary(net, model, state)) if o["as_json"] else readable(net, model, state)
    ):
        write_tables(o, net, segments, {"density": state.junction_density, "current": arriving})
        if o["plot"]:
            draw(o["plot"], Path(o["file"]).name, net, model, state)
