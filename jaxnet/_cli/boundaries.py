"""`jaxnet boundaries`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click
import jax
import numpy as np
from jaxtyping import PyTree

from jaxnet import Network, omega_boundary, regime_boundaries, theory
from jaxnet._boundaries.boundaries import Boundaries
from jaxnet._cli import models, networks, options
from jaxnet._files.writing import to_json

_EDGES = ("all_ld_below", "any_ld_below", "any_hd_above", "all_hd_above")


def _with_slopes(find: Callable[..., PyTree], given: dict[str, float]) -> tuple[PyTree, dict[str, PyTree]]:
    """A result, and its derivative in each parameter."""
    passes = {k: jax.jvp(lambda x, k=k: find(**given | {k: x}), (v,), (1.0,)) for k, v in given.items()}
    return next((found for found, _ in passes.values()), None) or find(), {k: p[1] for k, p in passes.items()}


def _entry(
    net: Network, found: Boundaries, slopes: dict[str, Boundaries], name: str, cause: str
) -> dict[str, object] | None:
    if (segment := getattr(found, cause)) < 0:
        return None
    ends = {end: net.names[int(getattr(net, end)[segment])] for end in ("source", "target")}
    gradient = {parameter: getattr(slope, name) for parameter, slope in slopes.items()}
    return {"value": getattr(found, name), "segment": segment, **ends, "gradient": gradient}


def readable(found: PyTree) -> str:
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
@options.correlations_option
@options.json_option
def command(**o: Any) -> None:
    """Find the densities at which the network in FILE changes regime, and their gradients."""
    net = networks.network(o)
    if o["at"] is None:
        kind, given = models.model_class(o)
        edges = _with_slopes(partial(regime_boundaries, net, kind, correlations=o["correlations"]), given)
        found = {edge: _entry(net, *edges, edge, edge[:7] + "segment") for edge in _EDGES}
    elif o["model"] not in (None, "lk") or o["omega"] is not None:
        raise ValueError("--density asks for the Ω of --model lk: leave out --omega, or --density.")
    else:
        given = {"density": o["at"]} | ({} if o["q"] is None else {"q": o["q"]})
        end = _with_slopes(partial(omega_boundary, net, correlations=o["correlations"]), given)
        found = {"omega": _entry(net, *end, "omega", "segment")}
        ceiling = np.asarray(theory.omega_c(o["at"])) * (1 - given.get("q", 0))
        options.note(f"The end of LD/HD cannot exceed Ω_c = {ceiling:.7f}.")
    click.echo(to_json(found) if o["as_json"] else readable(found))
