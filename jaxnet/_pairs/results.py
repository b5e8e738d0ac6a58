"""The results of the pair theory, which are a `State` and a `Film` with cells of their own."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import whole_number
from jaxnet._compiled import compiled, standard, trimmed
from jaxnet._evolution.film import Film
from jaxnet._laws.branches import divide
from jaxnet._meanfield.state import State
from jaxnet._pairs.equations import Unknowns
from jaxnet._results import MAX_CELLS, Events, Initial

_FEWEST = 16  # segments, up to which all networks share a program


class CellProfiles(NamedTuple):
    """Each has a mean `density`, which has a `rise` along it. It spans a `share` of its `segment`."""

    density: Array
    rise: Array
    segment: Array
    begin: Array
    share: Array


@compiled("a profile", varying=1)
def _in_equal_parts(cells: CellProfiles, *, parts: int, segments: int) -> Array:
    def one(*columns: Array) -> Array:
        density, rise, segment, begin, share = (v[:, None] for v in columns)
        t = jnp.clip(divide(jnp.linspace(0, 1, parts + 1)[None] - begin, share), 0, 1)
        content = parts * share * jnp.diff(t) * (density + rise * (t[:, 1:] + t[:, :-1] - 1) / 2)
        total = jnp.zeros((segments, parts), content.dtype)
        return total.at[jnp.where(segment[:, 0] < 0, segments, segment[:, 0])].add(content, mode="drop")

    found = jax.lax.map(lambda own: one(*own), [v.reshape(-1, v.shape[-1]) for v in cells])
    return found.reshape(*cells.density.shape[:-1], segments, parts)


def profiles_of(cells: CellProfiles, parts: int, segments: int) -> Array:
    """Means (…, segment, part)."""
    most = MAX_CELLS // max(cells.density.shape[-1], cells.density[..., 0].size * segments)
    parts = whole_number("cells", parts, 1, max(most, 1))
    return trimmed(_in_equal_parts(cells, parts=parts, segments=standard(segments, _FEWEST)), segments, -2)


class Kept(NamedTuple):
    """The unknowns of a result, from which another can start if its cells and states have this `layout`."""

    x: Unknowns
    layout: Array


class MixedState(State):
    """A `State` of mixed traffic. `alpha` is the density on a segment's first junction, and `beta` the share
    of its last that nothing covers. A segment is HD where its motors outnumber its holes, and else LD."""

    _cells: CellProfiles = eqx.field(default=None, repr=False)
    _sites: Array = eqx.field(default=None, repr=False)
    _events: Array = eqx.field(default=None, repr=False)
    _kept: Kept | None = eqx.field(default=None, repr=False)

    def profiles(self, cells: int = 50) -> Array:
        return profiles_of(self._cells, cells, self.segment_density.shape[-1])

    def has_profiles(self) -> bool:
        return True

    def site_counts(self) -> Array:
        return self._sites

    def events(self) -> Events:
        return Events(*(self._events[..., k] for k in range(len(Events._fields))))


class MixedFilm(Film):
    """A `Film` of mixed traffic."""

    _kept: Kept | None = eqx.field(default=None, repr=False)


def kept_by(start: Initial) -> Kept | None:
    return cast(MixedFilm, start.final())._kept if isinstance(start, MixedState | MixedFilm) else None
