"""From what users give to the process, with every check that engines share."""

import dataclasses
import functools
import operator
from collections.abc import Collection, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import (
    Fault,
    check_range,
    in_range,
    is_traced,
    known,
    on_host,
    passes,
    range_fault,
    require,
    warn,
)
from jaxnet._models.base import Model
from jaxnet._models.exclusion import own_parts, rates_of
from jaxnet._models.mixture import Mixture, first_motor
from jaxnet._models.motor import Bath, Motor, checked, hop_rate, no_theory, present, shorter_than_a_motor
from jaxnet._models.own import OwnLaw
from jaxnet._models.parameters import parameter_range, parameters_of, prepared
from jaxnet._network import (
    Network,
    Wiring,
    mean_length,
    microns,
    mixed_features,
    shortest_filament,
    stranded_junction,
    wiring_of,
    with_free_ends,
)
from jaxnet._network.sites import bare_tips, through_junctions
from jaxnet._network.strands import with_strands
from jaxnet._process import cautions
from jaxnet._process.process import Batch, Member, Pool, Process, Units, negligible_exchange
from jaxnet._types import Flags, Numeric, Options, Values

MAX_SITES = 1e6
LATTICES = "`simulate`", "`lattice.init`", "`expect`"
EVOLVE, PAIRS = "`evolve`", "The theory of mixed traffic"
USUAL_SITES = 100  # for an engine that needs a number, and a model that has no step
_NO_UNITS = Units()
_MOTOR_AT = "a model such as TASEP(density=0.4), or a motor at a concentration such as motor.at(1.0)"


def _check_types(net: Network, model: Model | Bath) -> None:
    if not isinstance(net, Network):
        raise TypeError(
            f"`net` must be a Network, got {type(net).__name__}. Build one with Network.from_edges, "
            "Network.from_networkx or read_network."
        )
    if features := ["a `Mixture`"] * isinstance(model, Mixture) + mixed_features(net):
        raise no_theory(features)
    if not isinstance(model, Model | Bath):
        raise TypeError(f"`model` must be {_MOTOR_AT}; got {model!r}.")
    if isinstance(model, Bath):
        return
    name, is_open = type(model).__name__, wiring_of(net).is_open
    if model.density is None and not is_open:
        raise ValueError(f"A closed network needs a density, as in {name}(density=0.4).")
    if model.density is not None and is_open and type(model).exchange is Model.exchange:
        raise ValueError(
            f"Entry and exit rates set the density of an open network: leave `density` out of {name}."
        )


def _of_model(model: Model, sites: Values | None, engine: str, honours: Collection[str]) -> Member:
    """`finite` is a theory of the process and no part of it. A `speed` alone only changes the clock."""
    if sites is True:
        raise ValueError("A model has no step, so `sites` must be a number. True is for motor.at(...).")
    parts = [name for name in own_parts(model) if name != "finite" or name in honours]
    rates = rates_of(model)
    if not parts:
        return Member(rates, sites, _NO_UNITS if sites is None else Units(sites=sites))
    if parts == ["speed"] and (sites is not None or "speed" not in honours):
        factor = on_host(model.speed) / rates.speed
        return Member(rates, sites, Units(factor, factor, sites), scale=1 / factor)
    # The laws of finite segments that it inherits know nothing of its other parts.
    inherits = sites is not None and "finite" in honours and "finite" not in parts
    if refused := [f"`{name}`" for name in parts if inherits or name not in honours]:
        need = "no law for finite segments with" if inherits else "no rules of hopping for"
        remedy = "Leave `correlations` out" if "correlations" in engine else "Use plain `solve`"
        remedy = "Leave `sites` out, or define `finite` too" if inherits else remedy
        raise ValueError(
            f"{engine} has {need} {type(model).__name__}'s own {' and '.join(refused)}. {remedy}."
        )
    return Member(OwnLaw.of(model), sites, Units(sites=sites))


def _of_motor(bath: Bath, length: Values, sites: Flags | None) -> Member:
    (rates, entry, exit), motor = bath.rates(length), bath.motor
    present(motor, *["step"] * (sites is True or bath.volume is not None))
    if motor.step is None:
        if bath.in_seconds:
            warn("The motor has no `step`, so times and currents are in units of p. Set one for seconds.")
        return Member(rates, sites, Units(sites=sites))
    true, p = length / motor.step, hop_rate(motor)
    sites = (jnp if is_traced(true) else np).maximum(true, 1) if sites is True else sites
    units = Units(p if sites is None else p * (sites / true), p, true, "s")
    pool = None if bath.volume is None else Pool(bath.pool / true, bath.concentration)
    return Member(rates, sites, units if bath.in_seconds else Units(sites=true), entry, exit, pool=pool)


def one_filament(motor: Motor, concentration: Numeric, length: Numeric, volume: Numeric | None) -> Member:
    """Of this `length` in µm. It needs no network, so any of these may be arrays."""
    member = _of_motor(
        checked(motor.at(concentration, volume=volume)), in_range("length", length, positive=True), None
    )
    if member.law.size is not None:
        require(*shorter_than_a_motor(member.units.sites, member.law.size))
        cautions.of_spacing(member.law, member.units.sites)
    return member


def _no_steady_state(net: Network, stranded: np.ndarray) -> str:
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


def _crowd_faults(net: Network, member: Member, conserving: Flags) -> Iterator[Fault]:
    wiring, law = wiring_of(net), member.law
    if member.pool is not None:
        yield (
            law.exchange * (1 - law.density) < negligible_exchange(),
            "A pool needs motors that return to it: give a `detachment` above zero, or leave `volume` out.",
        )
    if (
        not wiring.is_open
        and getattr(law, "omega", None) is not None
        and not Process(wiring, law).has_one_isotherm
    ):
        yield (
            conserving,
            "Without attachment and detachment nothing sets the density on this closed network, since "
            "decorations or a motor's `size` leave no one isotherm. Raise those rates.",
        )


def _check_decoration(wiring: Wiring, member: Member, model: Bath | Model) -> Wiring:
    """The wiring, without factors on rates that the model lacks."""
    if wiring.decoration and isinstance(member.law, OwnLaw):
        own = " and ".join(f"`{name}`" for name, _ in member.law.parts)
        raise ValueError(
            f"Decorations cannot scale {type(model).__name__}'s own {own}. Use the bare network."
        )
    idle = [name for name in wiring.decoration if name != "speed" and member.law.omega is None]
    if idle:
        warn(
            f"{type(model).__name__} has no exchange, so the factors on {' and '.join(idle)} change nothing."
        )
    return wiring._replace(**Options(dict.fromkeys(idle))).paced()


def _faults(net: Network, model: Model | Bath, member: Member, most: float, alone: bool) -> Iterator[Fault]:
    wiring, law = wiring_of(net), member.law
    if isinstance(model, Bath):
        yield from model.faults()
    else:
        yield from (range_fault(k, v, *parameter_range(model, k)) for k, v in parameters_of(model).items())
    yield from wiring.invalid()
    if member.sites is not None:
        yield range_fault("sites", member.sites, 1, most)
    elif wiring.is_open or wiring.links:
        yield (
            law.speed == 0,
            "At q = 1 an infinitely long segment carries nothing to or from an end or a link: give `sites`.",
        )
    if member.scale is not None:
        yield range_fault("speed", member.scale, positive=True)
    if law.size is not None and member.units.sites is not None:
        yield shorter_than_a_motor(shortest_filament(net) * member.units.sites, law.size)
    if not alone:
        return
    conserving = law.exchange < negligible_exchange()
    yield from _crowd_faults(net, member, conserving)
    if (seen := known(conserving)) is None or seen.any():
        stranded = stranded_junction(net).value
        if is_traced(stranded) or stranded >= 0:
            yield (stranded >= 0) & conserving, _no_steady_state(net, stranded)


def describe(
    net: Network,
    model: Any,
    sites: Numeric | None,
    engine: str,
    honours: Collection[str],
    throw: bool,
    alone: bool = True,
) -> Batch:
    """The `engine` can call those own members of a model that it `honours`, and refuses the others by name.

    `sites` is a number, None or False for infinitely many, or True for a motor's own. A motor that is not
    `alone` may come and go by switching, so it needs no steady state of its own.
    """
    _check_types(net, model)
    most = np.inf if engine in LATTICES else MAX_SITES  # a lattice is limited by its memory
    if not isinstance(sites, bool | None):
        if check_range("sites", sites, 1, most, defer=True).ndim:
            raise ValueError("`sites` is one number, for the mean segment. Give the network `length`s.")
        sites = on_host(sites)
    (model, shape), sites = prepared(model), None if sites is False else sites
    if isinstance(model, Bath):
        member = _of_motor(model, on_host(mean_length(net) * microns(net, model.unit)), sites)
        net = with_free_ends(net, member.entry, member.exit)
    else:
        member = _of_model(model, sites, engine, honours)
    wiring = _check_decoration(wiring_of(net), member, model)
    checks = (passes(*fault, throw) for fault in _faults(net, model, member, most, alone))
    valid = functools.reduce(operator.and_, checks, np.True_)
    if isinstance(model, Bath) and model.motor.step is not None and sites is not None:
        # A number is the sites between junctions, which results list. A film has cells instead.
        wiring = with_strands(wiring, net) if sites is True or engine == EVOLVE else wiring
        cautions.of_junctions(wiring, member)
    if engine in LATTICES:
        cautions.of_small_pool(member)
    elif engine != PAIRS:
        if member.law.size is not None:
            wiring = wiring._replace(passing=bare_tips(net), through=through_junctions(net))
            if wiring.through is not None and len(wiring.source) > 1:
                wiring = wiring._replace(filament=with_strands(wiring, net).strand)
            if sites is not None and engine != EVOLVE:
                cautions.of_jams(member, shortest_filament(net))
        if sites is not None:
            cautions.of_shared_sites(wiring, member)
        cautions.of_theory(wiring, member, sites is not None and engine != EVOLVE)
    return Batch(wiring, member, shape, valid, stranded_junction(net))


def with_sites(model: Model | Bath | Mixture, sites: Numeric | None) -> Numeric:
    """For an engine that cannot do without."""
    if sites is not None and sites is not False:
        return sites
    if isinstance(model, Bath | Mixture):
        if first_motor(model).motor.step is not None:
            return True
        warn(f"The motor has no `step`, so a segment gets {USUAL_SITES} sites. Set one, or give `sites`.")
    return USUAL_SITES


def build(kind: Any, parameters: dict[str, Any]) -> Bath | Mixture | Model:
    """For functions that vary parameters: from a class, a model that has the others, or a function."""
    if isinstance(kind, Mixture):
        raise no_theory(["a `Mixture`"])
    if isinstance(kind, Bath):
        return dataclasses.replace(kind, **parameters)
    if not callable(kind) and not isinstance(kind, Model):
        raise TypeError(
            f"Pass a model or its class and then parameters, as in (net, TASEPLK, omega=0.1); got {kind!r}."
        )
    if isinstance(kind, Model) or (isinstance(kind, type) and issubclass(kind, Model)):
        fields = [field.name for field in dataclasses.fields(kind)]
        for name in (name for name in parameters if name not in fields):
            raise ValueError(f"The model has no parameter `{name}`. It takes: {', '.join(fields)}.")
    return dataclasses.replace(kind, **parameters) if isinstance(kind, Model) else kind(**parameters)
