"""A random configuration to begin with, from uniform noise on all sites or on a sample of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import is_traced
from jaxnet._compiled import jit, padded
from jaxnet._lattice.board import Board
from jaxnet._lattice.layout import Layout
from jaxnet._models.motor import MOST_SIZE
from jaxnet._process.process import Process
from jaxnet._process.start import Chances
from jaxnet._process.transitions import whole
from jaxnet._types import Numeric, Values

# A chance this near 0 or 1 counts as that far, so that any number of particles can be placed. JAX may have
# only float32.
_SURE = {np: 1e-12, jnp: 1e-6}
_FEWEST_SITES = 2**12  # up to which one program spaces all motors
_SAMPLE = 2, 50  # a factor on the motors expected, and a number more: a sample has too few once in 10¹⁷


class Placed(NamedTuple):
    """Candidates for a motor or an obstacle on the `Board`, of which those that are `full` are there."""

    place: Values
    kind: Values
    lane: Values
    full: Values
    fixed: Values

    @classmethod
    def alike(cls, places: np.ndarray, full: Values) -> "Placed":
        """Of one kind, on one lane."""
        return cls(places, 0 * places, 0 * places, full, np.zeros(len(places), bool))


def sample(rng: np.random.Generator, sites: int, most: Numeric) -> tuple[np.ndarray, Values]:
    """The sites whose noise is low enough to matter where no chance is above `most`; and that noise."""
    share = min(_SAMPLE[0] * most + _SAMPLE[1] / sites, 1)
    index = np.sort(rng.choice(sites, rng.binomial(sites, share), replace=False, shuffle=False))
    return index, share * rng.random(len(index))


def before_spacing(density: Values, size: int) -> np.ndarray:
    """The chance with which to fill a run of sites, so that `spaced` leaves this density."""
    xp = jnp if is_traced(density) else np
    fits = xp.minimum(density, 1 / size)
    return fits / (1 - (size - 1) * fits)


def chances_at(layout: Layout, chances: Chances, index: np.ndarray, size: int) -> Values:
    """Of these sites. A junction that lies in no longer run needs no spacing."""
    density, junction = chances.at(index), index - layout.sites.sum()
    if size == 1:
        return density
    in_a_run = (junction < 0) | (
        False if (passing := layout.wiring.passing) is None else passing[junction.clip(0)]
    )
    return (jnp if is_traced(density) else np).where(in_a_run, before_spacing(density, size), density)


def filled(noise: Values, chance: Values, count: Any = None) -> Values:
    """Given the exact `count`, it is the sites whose noise has the lowest odds against their chance."""
    if count is None:
        return noise < chance
    xp = jnp if is_traced((noise, chance, count)) else np
    chance = xp.clip(chance, _SURE[xp], 1 - _SURE[xp])
    odds = noise / (1 - noise) * (1 - chance) / chance
    if xp is jnp:
        return jnp.argsort(jnp.argsort(odds)) < count
    return odds < np.partition(np.r_[odds, np.inf], count)[count]


def particles(density: Values, sites: int) -> Values:
    """Those of a closed network without exchange."""
    return (jnp if is_traced(density) else np).floor(density * sites + 0.5).astype(np.int32)


@jit()
def _apart(full: Array, first: Array, last: Array) -> Array:
    def next_site(free: Array, site: tuple[Array, ...]) -> tuple[Array, Array]:
        lands = site[0] & (site[1] >= free)
        return jnp.where(lands, site[2] + 1, free), lands

    return jax.lax.scan(next_site, jnp.int32(-MOST_SIZE), (full, first, last))[1]


def apart(
    board: Board, places: np.ndarray, lane: Numeric, full: Values, behind: Numeric, ahead: Numeric
) -> Values:
    """Without the motors that overlap the one before. They cover so many places `behind`, and `ahead`."""
    if board.footprint == 1:
        return full
    stretch, along = board.stretch_of(places), np.argsort(line := lane * board.width + places)
    on_seam = (board.period[stretch] > 0) & (places < board.run_start[stretch] + board.footprint - 1)
    xp, size = jnp if is_traced((full, behind)) else np, max(1 << len(places).bit_length(), _FEWEST_SITES)
    given = xp.asarray(full) & ~on_seam, (line - behind).astype(np.int32), (line + ahead).astype(np.int32)
    found = _apart(*(padded(v[along], size, 0) for v in given))
    return (found if is_traced(found) else np.asarray(found))[np.argsort(along)]


def within_pool(full: Values, order: Values, pool: Numeric | None) -> Values:
    """Without those that the pool lacks, which are the last in this random `order`."""
    if pool is None:
        return full
    xp = jnp if is_traced((full, order, pool)) else np
    return full & (xp.argsort(xp.argsort(xp.where(full, order, np.inf))) < whole(pool))


def spaced(board: Board, process: Process, rows: np.ndarray, full: Values, order: Values) -> Values:
    """Both of those, for one kind."""
    full = apart(board, board.sites_of(rows), 0, full, 0, board.footprint - 1)
    return within_pool(full, order, process.motors)
