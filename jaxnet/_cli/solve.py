"""`jaxnet solve`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
from jaxtyping import PyTree

from jaxnet import PHASES, Network, State, solve
from jaxnet._cli import mixtures, models, networks, options
from jaxnet._cli.models import ChosenModel
from jaxnet._files.writing import to_json, write_table
from jaxnet._network import origin_of, wiring_of
from jaxnet._process.describe import describe
from jaxnet._process.traffic import is_mixed
from jaxnet._results import Result
from jaxnet._types import Options


def summary(net: Network, traffic: ChosenModel, state: State) -> Mapping[str, PyTree]:
    count = len(wiring_of(net).source)
    counts = np.bincount(np.asarray(state.phase_code)[:count], minlength=len(PHASES))
    return {
        **(
            {
                "model": "mixed",
                "kinds": mixtures.of_kinds(net, traffic.model, state, ("density", "current", "doubt")),
            }
            if traffic.equivalent is None
            else {"model": type(traffic.equivalent).__name__, "parameters": traffic.parameters}
        ),
        "junctions": net.n_junctions,
        "segments": count,
        "links": net.n_segments - count,
        "regime": state.regime,
        "density": state.density,
        **traffic.with_seconds({"current": state.current}),
        **models.pool_fields(state),
        "phases": {name: count for name, count in zip(PHASES, counts, strict=True) if count},
        "converged": state.converged,
        "residual": state.residual,
        "steps": state.steps,
    }


def readable(net: Network, traffic: ChosenModel, state: State) -> str:
    found = summary(net, traffic, state)
    kinds = found.get("kinds", {})
    phases, links = found["phases"], f", {found['links']} links" * bool(found["links"])
    return (
        f"Network   {net.n_junctions} junctions, {found['segments']} segments{links}\n"
        + f"Columns   {origin_of(net)}\n" * bool(origin_of(net))
        + f"Model     {traffic}\n"
        f"Regime    {state.regime}\n"
        f"Density   {state.density:.6g}\n"
        f"Current   {traffic.current(state.current)}\n"
        f"{models.pool_line(state)}{''.join(map(mixtures.line_of, kinds, kinds.values()))}"
        f"Phases    {', '.join(f'{count} {name}' for name, count in phases.items())}\n"
        f"Converged in {state.steps} steps, to a current imbalance of {state.residual:.0e}"
    )


def write_tables(
    o: Options,
    net: Network,
    traffic: ChosenModel,
    result: Result,
    segments: Options,
    junctions: Options,
) -> None:
    segments, junctions = map(traffic.with_seconds, (segments, junctions))
    if o["filaments"]:
        table = result.by_filament(net)
        names = "filament", "length", *table.data_vars
        columns = {str(name): table[name].values for name in names}
        for kind, own in result.several_kinds().items():
            columns |= {f"{kind}_{name}": v.values for name, v in own.by_filament(net).data_vars.items()}
        write_table(o["filaments"], traffic.with_seconds(columns))
    if o["segments"]:
        ends: dict[str, Iterable[object]] = {
            k: [net.names[v] for v in getattr(net, k).tolist()] for k in ("source", "target")
        }
        ends |= {"filament": net.filament} if wiring_of(net).links or o["traced"] else {}
        columns = {"segment": range(net.n_segments), **ends, "length": net.length, **segments}
        write_table(o["segments"], columns | {f"label_{name}": v for name, v in net.labels.items()})
    if o["junctions"]:
        write_table(o["junctions"], {"junction": list(net.names), **junctions})


def entries(net: Network, traffic: ChosenModel) -> np.ndarray:
    """Each junction's rate of entry, a motor's own included."""
    batch = describe(net, traffic.model, 1, "", (), True)
    return np.asarray(batch.members.on(batch.wiring).wiring.reservoirs(np)[0])


def draw(path: str, title: str, net: Network, traffic: ChosenModel, state: State, **colours: Any) -> None:
    from matplotlib.figure import Figure

    from jaxnet import plot
    from jaxnet._plots import network, style

    figure = Figure(figsize=(12, 5.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.45, 1])
    if network.can_draw(net):
        plot.network(net, state, left, **colours)
    else:
        options.note("The network is too large to draw, so the picture shows its distribution of densities.")
        plot.distribution(state, left)
    if is_mixed(net, traffic.model):
        plot.profile(state, right, net=net, filament=int(net.filament[0])).set_title(
            f"filament {net.filament[0]}"
        )
    elif traffic.parameters.keys() & {"size", "facilitated", "volume"} or wiring_of(net).decoration:
        plot.distribution(state, right)  # no one diagram holds for all segments
    else:
        plot.effective_rates(state, traffic.equivalent, right)
    figure.suptitle(f"{style.literal(title)}: {traffic}. Regime {state.regime}")
    style.save(figure, path)


@click.command("solve")
@networks.network_options
@options.model_options
@options.sites_option("infinitely many")
@options.correlations_option
@options.json_option
@options.plot_option
@options.colour_options
@options.table_options
def command(**o: Any) -> None:
    """Find the steady state of the network in FILE."""
    options.check_outputs(o)
    traffic = models.traffic(o, net := networks.network(o), finite=False)
    state = solve(net, traffic.model, sites=o["sites"], correlations=o["correlations"])
    segments = {"phase": state.phase, "density": state.segment_density, "current": state.segment_current}
    segments |= {name: getattr(state, name) for name in ("current_in", "current_out", "alpha", "beta")}
    junctions = {"density": state.junction_density}
    for kind, own in state.several_kinds().items():
        segments |= {f"{kind}_density": own.segment_density, f"{kind}_current": own.segment_current}
        junctions[f"{kind}_density"] = own.junction_density
    if not is_mixed(net, traffic.model):
        free = (
            1 if state.free_concentration is None else state.free_concentration / traffic.model.concentration
        )
        entering = free * entries(net, traffic) * (1 - np.asarray(state.junction_density))
        junctions["current"] = np.bincount(net.target, state.current_out, net.n_junctions) + entering
    with options.printed_last(
        to_json(summary(net, traffic, state)) if o["as_json"] else readable(net, traffic, state)
    ):
        write_tables(o, net, traffic, state, segments, junctions)
        if o["plot"]:
            draw(o["plot"], Path(o["file"]).name, net, traffic, state, **options.colours(o))
