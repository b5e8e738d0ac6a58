"""Warnings for the conditions in which a motor's numbers are known to be poor.

Those that depend on the rates give no figure, so that Python shows them once in a loop over rates.
"""

import numpy as np

from jaxnet._checks import is_traced, warn
from jaxnet._models.rates import Rates
from jaxnet._network import Wiring
from jaxnet._network.strands import between_junctions
from jaxnet._process.process import Member
from jaxnet._types import Numeric, Values

_NOTABLE = 0.05  # a relative error, from which it passes the theory's usual one
_ADDED = 0.01  # and one in the number of sites, which is meant to be exact
_PAIRED = 0.05  # landings on a site for each step, from which holes part too slowly for mean field
FEWEST_IN_A_JAM = 32  # motors that fill a filament. With fewer, its current depends on how they happen to fit
_FAST_TIP = 0.6, 1.5  # exits for each step, and those times the landings, from which its holes are miscounted
_SHORT = 2  # motors on a segment, below which the rules at its two ends decide its density


class PoorTheory(UserWarning):
    """Of its own kind, so that a fit can ignore it at the points that it only tries."""


def of_spacing(law: Rates, sites: Values) -> None:
    """On so many true `sites`. The gap between two motors is a random walk, which shedding keeps from 0."""
    if law.shed is None or is_traced((law, sites)):
        return
    shedding, leaving = np.asarray(law.shed) / sites, 2 * np.asarray(law.omega * (1 - law.density)) / sites
    shed = shedding * np.minimum(np.asarray(law.density * law.size), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.minimum(shedding / np.sqrt(2 * leaving), 1) * shed / (shed + leaving)
    if np.any(error > _NOTABLE):
        warn(
            "With so strong a `facilitated`, motors keep apart, which the theory neglects: it has too many "
            f"let go, maybe by far more than {_NOTABLE:.0%}. Check with `simulate`.",
            PoorTheory,
        )


def of_theory(wiring: Wiring, member: Member, finite: bool) -> None:
    """Whether the engine has the laws of `finite` segments."""
    size, sites = getattr(member.law, "size", None), member.units.sites
    if size is None or sites is None or is_traced((wiring, member)):
        return
    of_spacing(member.law, sites)
    lands_fast = np.any((size > 1) & (2 * member.law.omega * member.law.density > _PAIRED * sites))
    if lands_fast and not finite:
        warn(
            "Large motors land so fast here that this theory's current along a jam is too high, by up to "
            "several times. Its densities hold. Use `simulate`, or `solve` with `sites=True`.",
            PoorTheory,
        )
    length = np.ones(1) if wiring.length is None else np.asarray(wiring.length)
    if np.any((size > 1) & (sites * length.min() / length.mean() < _SHORT * size)):
        warn(
            "Some segments are about as short as a motor, and the theory's density on those is poor. "
            "Check them with `simulate`.",
            PoorTheory,
        )


def of_jams(member: Member, shortest: Numeric) -> None:
    """For large motors on finite segments. The `shortest` filament is so many mean segments long."""
    law, sites, end = member.law, member.units.sites, 0 if member.exit is None else member.exit
    if sites is None or is_traced((member, shortest)):
        return
    landing, crowd = 2 * law.omega * law.density / sites, (law.size > 1) & (law.density * law.size >= 1)
    causes = {
        "a filament has room for only a few": shortest * sites < FEWEST_IN_A_JAM * law.size,
        "they land and leave a tip about as fast as they step": (end > _FAST_TIP[0])
        & (end * landing > _FAST_TIP[1]),
    }
    for cause in (cause for cause, holds in causes.items() if np.any(crowd & holds)):
        warn(
            f"Large motors jam here, and {cause}. The current along that jam may be off by over "
            f"{_NOTABLE:.0%}: check it with `simulate`.",
            PoorTheory,
        )


def of_junctions(wiring: Wiring, member: Member) -> None:
    """For a motor on finite segments. A coarse lattice is known to be rough, and so may be further off."""
    if is_traced((wiring, member)):
        return
    degree, sites = np.asarray(wiring.in_degree + wiring.out_degree), np.min(member.sites)
    true, junctions = sites * len(wiring.source), np.count_nonzero(degree)
    coarse = wiring.strand is None
    more = ((true if coarse else between_junctions(wiring, sites, np).sum()) + junctions) / true - 1
    if more > (_NOTABLE if coarse else _ADDED):
        remedy = (
            "Raise `sites`, or give True" if coarse else "Check the unit of length, or cut them less often"
        )
        warn(
            f"Each segment and each junction needs a site, which here makes the filaments {more:.0%} too "
            f"long. {remedy}.",
            PoorTheory,
        )


def of_shared_sites(wiring: Wiring, member: Member) -> None:
    """For large motors, at junctions that are no site of a run."""
    law = member.law
    if law.size is None or member.units.current is None or is_traced((wiring, member)):
        return
    inner = np.asarray(wiring.in_degree + wiring.out_degree > 0) & ~np.logical_or(*wiring.free_ends())
    of_runs = wiring.passing if wiring.through is None else wiring.through
    inner = np.count_nonzero(inner if of_runs is None else inner & ~of_runs)
    more = np.max((law.size - 1) * np.minimum(law.density * law.size, 1)) * inner
    if more > _ADDED * np.min(member.sites) * len(wiring.source):
        warn(
            "Each of these junctions holds a motor of any `size` on its one site. In traffic this dense, "
            f"they so add over {_ADDED:.0%} to the motors.",
            PoorTheory,
        )


def of_small_pool(member: Member) -> None:
    """For a lattice."""
    if member.pool is None or is_traced((member.pool, member.sites)):
        return
    particles = np.asarray(member.pool.loads * member.sites)
    if np.any(lost := particles % 1 > _NOTABLE * particles):
        warn(
            f"The pool is {particles[lost].min():.3g} particles of this lattice, of which only whole ones "
            "can bind, so it may hold too few. Raise `volume`, or `sites` if that is coarser than the steps.",
            PoorTheory,
        )
