"""Checks that a network and a model belong together, for the solver and the simulation alike."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxnet._checks import epsilon, in_range, is_traced, outside, range_message
from jaxnet._models.base import Model, is_built_in
from jaxnet._models.parameters import parameter_range, parameters_of
from jaxnet._network import Network, stranded_junction, wiring_of


def negligible_exchange() -> float:
    """Below this, rounding hides where exchange puts a wall, and particles count as conserved."""
    return epsilon() ** 0.5


def check_types(net: Network, model: Model) -> None:
    if not isinstance(net, Network):
        raise TypeError(
            f"`net` must be a Network, got {type(net).__name__}. Build one with Network.from_edges, "
            "Network.from_networkx or read_network."
        )
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a model such as TASEP(density=0.4), got {model!r}.")
    name, is_open = type(model).__name__, wiring_of(net).is_open
    if model.density is None and not is_open:
        raise ValueError(f"A closed network needs a density, as in {name}(density=0.4).")
    if model.density is not None and is_open and type(model).exchange is Model.exchange:
        raise ValueError(
            f"Entry and exit rates set the density of an open network: leave `density` out of {name}."
        )


def check_correlations(model: Model, correlations: Any) -> None:
    if not isinstance(correlations, bool | np.bool_):
        raise ValueError(f"`correlations` must be True or False, got {correlations!r}.")
    if correlations and not is_built_in(model):
        raise ValueError(
            f"Correlations follow from the rules of hopping, which {type(model).__name__} does not state. "
            "Leave `correlations` out, or derive the model from TASEP, PASEP or TASEPLK."
        )


def _no_steady_state(net: Network, stranded: Any) -> str:
    junction = "a junction" if is_traced(stranded) else f"junction {net.names[int(stranded)]!r}"
    if wiring_of(net).is_open:
        return (
            f"Motors that reach {junction} can never leave, so no steady flow exists. Give it, or a "
            "junction downstream, an exit rate, or let motors detach (TASEP-LK)."
        )
    return (
        f"The network is not strongly connected: {junction} lies outside its largest strongly "
        "connected part, so conserved motors would drain or pile up. Use `net.largest_component()` "
        "(--largest-component), give entry and exit rates, or let motors detach (TASEP-LK with "
        f"omega above {negligible_exchange() / 2:.0e})."
    )


def faults(net: Network, model: Model, long: bool) -> Iterator[tuple[Any, str]]:
    """Pairs of a condition, possibly traced, and the message for when it holds."""
    wiring = wiring_of(net)
    for name, value in parameters_of(model).items():
        limits = parameter_range(model, name)
        yield outside(value, *limits).any(), range_message(name, *limits) + ", and not NaN."
    yield from wiring.invalid()

    conserving = model.exchange < negligible_exchange()
    if is_traced(conserving) or np.any(conserving):
        stranded = stranded_junction(net)
        if is_traced(stranded) or stranded >= 0:
            yield (stranded >= 0) & conserving, _no_steady_state(net, stranded)
    if (wiring.is_open or wiring.links) and long:
        yield (
            model.speed == 0,
            "At q = 1 an infinitely long segment carries nothing to or from an end or a link: give `sites`.",
        )


def start_densities(start: Any, net: Network) -> tuple[Any, Any]:
    """Those of the segments and the junctions, or one for all, from a number, an array or a result."""
    segments = in_range("start", getattr(start, "segment_density", start), 0, 1, defer=True)
    junctions = in_range("start", getattr(start, "junction_density", segments.mean()), 0, 1, defer=True)
    if segments.shape not in ((), (net.n_segments,)) or junctions.shape not in ((), (net.n_junctions,)):
        raise ValueError(
            f"`start` must be a density, one result on this network, or {net.n_segments} segment densities; "
            f"its shape is {segments.shape}."
        )
    return segments, junctions


def build(kind: Any, parameters: dict[str, Any]) -> Model:
    """A model from its class, for functions that vary some of its parameters."""
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise TypeError(
            f"Pass the model's class and then its parameters, as in (net, TASEPLK, omega=0.1); got {kind!r}."
        )
    known = [field.name for field in dataclasses.fields(kind)]
    for name in parameters:
        if name not in known:
            raise ValueError(f"{kind.__name__} has no parameter `{name}`. It takes: {', '.join(known)}.")
    return kind(**parameters)
