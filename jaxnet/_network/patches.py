"""Factors on a rate that vary along a segment, or that only one kind of motor feels."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import check_range, is_traced, on_host, warn
from jaxnet._network.paths import spans
from jaxnet._types import Numbers, Numeric, Values

Factors = Numeric | Sequence[Numbers]
"""One for all segments, or for each a number or a profile."""


def is_profile(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(isinstance(row, list | tuple) or np.ndim(row) for row in given)
    return np.ndim(given) > 1


class Patch(eqx.Module):
    """Factors on the rate of this `name`, for one `kind` or for all. Each segment has `counts` values."""

    values: Values
    counts: np.ndarray
    name: str = eqx.field(static=True)
    kind: str | None = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Iterable[Factors], name: str, kind: str | None) -> "Patch":
        """From a number or a profile for each segment."""
        xp = jnp if is_traced(rows := list(rows)) else np
        rows = [xp.atleast_1d(xp.asarray(row)) for row in rows]
        if any(row.ndim != 1 or not len(row) for row in rows):
            raise ValueError(f"A profile of `{name}` is a flat list of factors: give one for each segment.")
        check_range(name, values := xp.concatenate(rows), defer=True)
        return cls(on_host(values), np.array([len(row) for row in rows]), name, kind)

    def rows(self) -> list[np.ndarray]:
        return (jnp if is_traced(self.values) else np).split(self.values, np.cumsum(self.counts)[:-1])

    def picked(self, kept: np.ndarray) -> "Patch":
        return Patch(self.values[np.repeat(kept, self.counts)], self.counts[kept], self.name, self.kind)

    def at(self, segment: Values, site: Values, sites: Values) -> Values:
        """Site i of N takes value number ⌊i·n/N⌋ of n."""
        xp = jnp if is_traced((self, segment, site, sites)) else np
        counts, sites = xp.asarray(self.counts), xp.asarray(sites)[segment]
        index = (xp.cumsum(counts) - counts)[segment] + xp.minimum(site, sites - 1) * counts[segment] // sites
        return xp.asarray(self.values, float)[index]

    def changes(self, sites: Values) -> tuple[np.ndarray, np.ndarray]:
        """The segments and sites at which a new value begins."""
        counts, values = np.asarray(self.counts), np.asarray(self.values)
        segment, number = (v[1:][np.diff(values) != 0] for v in spans(counts))
        site = -(-number * sites[segment] // counts[segment])
        inside = site < sites[segment]
        if not inside.all() or np.any((np.diff(segment) == 0) & (np.diff(site) == 0)):
            warn(
                f"A profile of `{self.name}` is finer than the lattice, so some of its values fall on no "
                "site. The result's `sites` says how many each segment has."
            )
        return segment[inside], site[inside]


def sorted_out(
    given: dict[str, Any],
    kind: str | None,
    count: int,
    with_links: int,
) -> tuple[dict[str, Values], list[Patch]]:
    """The factors that are one number for each of `count` segments and for all kinds; and the others.

    Known numbers stay on the host, where they compile nothing.
    """
    if not (given := {name: values for name, values in given.items() if values is not None}):
        raise ValueError("Give factors on `speed`, `attachment` or `detachment` to decorate a network.")
    if not isinstance(kind, str | None):
        raise TypeError(f"`kind` is the name of one kind of a mixture, got {kind!r}. Decorate once for each.")
    factors, patches = {}, []
    for name, values in given.items():
        if not (varies := is_profile(values)):
            check_range(name, values, defer=True)
            values = on_host(values)
        if (shape := (len(values),) if varies else values.shape) not in ((), (count,), (with_links,)):
            raise ValueError(
                f"`{name}` needs one value per segment ({with_links}), got shape {shape}. For a profile "
                "along each, give a list of lists."
            )
        values = values[:count] if shape else values * np.ones(count, values.dtype)
        if varies or kind is not None:
            patches.append(Patch.of(values, name, kind))
        else:
            factors[name] = values
    return factors, patches


def uneven(patches: Sequence[Patch], sites: np.ndarray) -> np.ndarray:
    """For the sites of all segments: whether any factor there is not 1."""
    places, found = spans(sites), np.zeros(sites.sum(), bool)
    for patch in patches:
        found |= patch.at(*places, sites) != 1
    return found


class Pieces(NamedTuple):
    """Sites in a row that have the same factors: the segment of each piece, and its first site there."""

    segment: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, sites: Values, patches: Sequence[Patch] = ()) -> "Pieces":
        before = np.cumsum(sites) - sites
        cuts = (before[segment] + site for segment, site in (patch.changes(sites) for patch in patches))
        begins = np.unique(np.concatenate([before, *cuts]))
        segment = np.searchsorted(before, begins, "right") - 1
        return cls(segment, begins - before[segment])
