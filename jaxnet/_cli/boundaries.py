"""`jaxnet boundaries`."""

from typing import Any

import click
import jax
import numpy as np

from jaxnet import Model, Network, omega_boundary, regime_boundaries, theory
from jaxnet._cli import networks, options
from jaxnet._files.writing import to_json

_EDGES = ("all_ld_below", "any_ld_below", "any_hd_above", "all_hd_above")


def _entry(net: Network, value: Any, slope: Any, segment: Any, name: str | None) -> dict[str, Any] | None:
    if segment < 0:
        return None
    ends = {end: net.names[int(getattr(net, end)[segment])] for end in ("source", "target")}
    return {"value": value, "segment": segment, **ends, "gradient": {name: slope} if name else {}}


def densities(net: Network, kind: type[Model], given: dict[str, float]) -> dict[str, Any]:
    """Each boundary with its derivative along the model's other parameter, or None."""
    if not given:
        found = slopes = regime_boundaries(net, kind)
    else:
        ((name, value),) = given.items()
        found, slopes = jax.jvp(lambda x: regime_boundaries(net, kind, **{name: x}), (value,), (1.0,))
    return {
        edge: _entry(
            net,
            getattr(found, edge),
            getattr(slopes, edge),
            getattr(found, edge[:7] + "segment"),
            next(iter(given), None),
        )
        for edge in _EDGES
    }


def readable(found: dict[str, Any]) -> str:
    lines = []
    for edge, entry in found.items():
        if entry is None:
            lines.append(f"{edge:<13} does not exist")
            continue
        slope = "".join(f"  d/d {name} = {value + 0:+.5f}" for name, value in entry["gradient"].items())
        cause = f"segment {entry['segment']} ({entry['source']} → {entry['target']})"
        lines.append(f"{edge:<13} {entry['value']:.7f}{slope}  set by {cause}")
    if all(found.get(edge) for edge in _EDGES[1:3]):
        end, start = (found[edge]["value"] for edge in _EDGES[1:3])
        lines.append(
            f"LD/HD holds at densities from {start:.4f} to {end:.4f}"
            if start < end
            else "LD/HD does not occur"
        )
    return "\n".join(lines)


@click.command("boundaries")
@networks.network_options
@options.parameter_options
@click.option("--density", "at", type=float, help="Find instead the Ω at which LD/HD ends at this density.")
@options.json_option
def command(**o: Any) -> None:
    """Find the densities at which the network in FILE changes regime, and their gradients."""
    net = networks.network(o)
    if o["at"] is None:
        found = densities(net, *options.model_class(o))
    elif o["model"] not in (None, "lk") or o["q"] is not None or o["omega"] is not None:
        raise ValueError("--density asks for the Ω of --model lk: leave out --omega and --q, or --density.")
    else:
        end, slope = jax.jvp(lambda density: omega_boundary(net, density), (o["at"],), (1.0,))
        found = {"omega": _entry(net, end.omega, slope.omega, end.segment, "density")}
        options.note(f"The end of LD/HD cannot exceed Ω_c = {np.asarray(theory.omega_c(o['at'])):.7f}.")
    click.echo(to_json(found) if o["as_json"] else readable(found))
