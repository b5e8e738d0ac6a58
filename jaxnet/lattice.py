"""The exclusion process itself, as pure functions of a key and a state.

They work under `jit`, `lax.scan` and `vmap`, over keys and over a model's parameters. `simulate` runs the
same kernels, and adds averages, error bars and checkpoints.
"""

import dataclasses
import functools
import operator
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxnet import _storage
from jaxnet._checks import in_range, is_traced, nan_where, outside, passes
from jaxnet._compiled import jit
from jaxnet._lattice import general, layout, placing
from jaxnet._lattice import start as filling
from jaxnet._lattice.draws import as_key
from jaxnet._lattice.general import Motors
from jaxnet._lattice.job import check_kernel, check_size, kernel_for
from jaxnet._lattice.layout import Layout
from jaxnet._lattice.pure import Geometry, MixedRates, moved, without_rates
from jaxnet._lattice.rules import shape_of
from jaxnet._lattice.start import Placed
from jaxnet._models.base import Model
from jaxnet._models.mixture import ALONE, Mixture
from jaxnet._models.motor import Bath
from jaxnet._models.parameters import prepared
from jaxnet._models.rates import Rates
from jaxnet._network import Network
from jaxnet._process.process import Pool, Process, Units
from jaxnet._process.start import Start
from jaxnet._process.traffic import is_mixed
from jaxnet._process.transitions import transitions_of
from jaxnet._results import Initial, Occupied, site_profiles
from jaxnet._types import Key, Numeric, Values, not_none

__all__ = ["Lattice", "advance", "init"]

_MAX_ROUNDS = 2**30
_ENGINE = "`lattice.init`"
_ONE_SET = "A lattice has one set of parameters. For several, use `jax.vmap`."


class Lattice(Occupied):
    """Which sites are filled. Under `vmap` and `scan`, all that it gives has their leading axes.

    If a traced parameter or duration was out of range, `time` and the densities are NaN.

    Attributes:
        time: Since `init`: in seconds for a motor, else in 1/p.
    """

    time: Float[Array, "*batch"]
    _held: PyTree = eqx.field(repr=False)  # a bit-packed kernel's rows, or the general one's list
    _rates: PyTree = eqx.field(repr=False)  # the process's law, sites and pool; or `MixedRates`
    _units: Units = eqx.field(repr=False)
    _geometry: Geometry = eqx.field(static=True, repr=False)
    _kind: int | None = eqx.field(static=True, repr=False, default=None)  # that it shows, or all

    def _filled(self, rows: np.ndarray) -> Values:
        """(…, lane, row)."""
        held = self._held.board if isinstance(self._held, Motors) else self._held
        marks = held[..., self._geometry.places(rows)]
        return marks > 0 if self._kind is None else general.holds(marks, self._kind)

    @property
    def kinds(self) -> dict[str, "Lattice"]:
        """Each kind of a mixture, as a lattice that shows only it. `advance` still moves them all."""
        names = self._geometry.names or (ALONE,)
        shown = range(len(names)) if self._kind is None else [self._kind]
        return {names[k]: dataclasses.replace(self, _kind=k) for k in shown}

    @property
    def free_concentration(self) -> Float[Array, "*batch"] | None:
        """What is left in solution, in nM, if the motors were given a `volume`. In a mixture, by kind."""
        kind = 0 if len(self._geometry.names) <= 1 else self._kind
        if kind is None or not isinstance(self._held, Motors):
            return None
        if isinstance(self._rates, MixedRates):
            motors, total = self._rates.pools[kind], self._rates.concentrations[kind]
        else:
            _, sites, pool = self._rates
            motors, total = (pool.loads * sites, pool.concentration) if pool else (None, None)
        return (
            None
            if total is None
            else total * (1 - self._known(not_none(self._held.held))[..., kind] / not_none(motors))
        )

    @property
    def sites(self) -> Int[np.ndarray, " segments"]:
        """The number of sites on each segment. A link has none."""
        where = self._geometry.layout
        return np.pad(where.sites, (0, len(where.link_slots)))

    @property
    def occupancy(self) -> Bool[Values, "*batch sites"]:
        """Whether each site is filled: those of all segments in order, each from its minus end.

        With several lanes, the axis before the last is theirs.
        """
        if not is_traced(self.time) and np.isnan(self.time).any():
            raise ValueError("A parameter or duration of this lattice was out of range: correct it.")
        filled = self._filled(self._geometry.layout.segment_rows)
        return filled if filled.shape[-2] > 1 else filled[..., 0, :]

    def _known(self, values: Values) -> Array:
        return 0 * self.time[..., None] + values.astype(float)  # NaN with the time, in derivatives too

    @property
    def junction_density(self) -> Float[Array, "*batch junctions"]:
        """The share of the lanes on which a junction is filled."""
        return self._known(self._filled(self._geometry.layout.junction_rows).mean(-2, float))

    @property
    def segment_density(self) -> Float[Array, "*batch segments"]:
        """The filled fraction of each segment."""
        sites, filled = self.sites, self._filled(self._geometry.layout.segment_rows).sum(-2, np.int32)
        counts = jnp.zeros((*filled.shape[:-1], len(sites)), np.int32)
        counts = counts.at[..., np.repeat(np.arange(len(sites)), sites)].add(filled, indices_are_sorted=True)
        return self._known(
            counts / jnp.broadcast_to(np.maximum(sites, 1) * self._geometry.blank.lanes, counts.shape)
        )

    def _by_site(self) -> Values:
        return (
            self.occupancy.mean(-2, float) if self._geometry.blank.lanes > 1 else self.occupancy.astype(float)
        )

    def profiles(self, cells: int = 50) -> Float[Array, "*batch segments cells"]:
        """The filled fraction along each segment, from its minus end, of shape (segments, cells).

        Args:
            cells: The number of equal parts.

        >>> jn.lattice.init(jn.graphs.ring(2), jn.TASEP(0.3), sites=9, key=0).profiles(3).shape
        (2, 3)
        """
        return jnp.asarray(site_profiles(self._by_site(), self.sites, cells))

    def on_sites(self, counts: np.ndarray) -> Values | None:
        return self._by_site() if np.array_equal(counts, self.sites[: len(counts)]) else None


@jax.jit
def _drawn(key: Key, chance: Array, conserved: Array, density: Array) -> tuple[Array, Array]:
    """The sites that are filled, and a random order of those."""
    noise, count = jax.random.uniform(key, chance.shape), filling.particles(density, len(chance))
    full = jnp.where(conserved, filling.filled(noise, chance, count), filling.filled(noise, chance))
    return full, noise / jnp.where(chance > 0, chance, 1)


@functools.partial(jax.jit, static_argnums=0)
def _holding(geometry: Geometry, rates: tuple[Rates, Array, Pool | None], full: Array) -> Array | Motors:
    where = geometry.layout
    places = np.r_[where.segment_rows, where.junction_rows]
    if geometry.kernel == "general":
        placed, shape = (
            Placed.alike(geometry.board.sites_of(places), full),
            shape_of(geometry.blank, geometry.board),
        )
        return general.filled(geometry.board, shape, placed, rates[2] is not None)
    rows = (
        jnp.zeros(layout.count_slots(where) + layout.SPARE_ROWS, np.uint8).at[-1].set(1)
    )  # the last is the full reservoir
    return rows.at[places].set(full.astype(np.uint8))


def _mixed(
    net: Network, model: Bath | Mixture | Model, sites: int | None, key: Key, start: Initial
) -> Lattice:
    model, shape = prepared(model)
    if shape:
        raise ValueError(_ONE_SET)
    traffic = layout.mixed(net, model, sites, _ENGINE)
    check_size(net, traffic.sites, 1, 1, False, "general", len(traffic.mixed.members))
    mixed, table, where = (
        traffic.mixed,
        traffic.table(net),
        Layout.of(traffic.wiring, traffic.sites.astype(np.int64)),
    )
    blank, names = without_rates(table), tuple(mixed.members)
    geometry = Geometry(
        _storage.fingerprint(where, blank, list(blank.rows)), "general", 0, False, where, blank, names
    )
    chances = {name: own.chances(where.sites) for name, own in traffic.starts(net, start).items()}
    for_motors, for_obstacles = jax.random.split(key)
    samples = [
        (np.arange(where.n_sites), v) for v in jax.random.uniform(for_motors, (net.lanes, where.n_sites))
    ]
    blocks = placing.obstacles(
        geometry.board, mixed, table, lambda n, count: jax.random.choice(for_obstacles, n, (count,), False)
    )
    law, count = traffic.process.law, None
    if len(names) == 1 and not where.wiring.is_open:
        count = jnp.where(law.exchange == 0, filling.particles(law.density, where.n_sites), -1)
    placed = placing.placed(geometry.board, mixed, table, chances, samples, blocks, count)
    pools = [getattr(one, "process", traffic.process).pool for one in mixed.members.values()]
    rows, motors = (
        {name: row.rate for name, row in table.rows.items()},
        tuple(kind.pool for kind in table.kinds),
    )
    rates = MixedRates(rows, motors, tuple(pool and pool.concentration for pool in pools))
    unsound = functools.reduce(operator.or_, (outside(own.values, 0, 1).any() for own in chances.values()))
    return Lattice(
        nan_where(jnp.zeros((), float), ~traffic.valid | unsound, (model, start)),
        general.filled(geometry.board, shape_of(blank, geometry.board), placed, any(pools)),
        jax.tree.map(lambda v: jnp.asarray(v, float), rates),
        traffic.first.members.units,
        geometry,
    )


def init(
    net: Network,
    model: Model | Bath | Mixture,
    *,
    sites: int | bool | None = None,
    key: Key,
    start: Initial = None,
    kernel: str | None = None,
) -> Lattice:
    """A random lattice at time 0. Works under `jit`, `vmap` and `scan`.

    A closed network without exchange holds round(density × all sites) particles in any case. A derivative is
    an error, since a lattice changes by jumps: use `expect`.

    Args:
        net: The network, which may not be traced.
        model: As for `solve`. Its parameters may be traced, but for a motor's step, size and rates at the
            ends.
        sites: As for `evolve`.
        key: A JAX key or a whole number.
        start: As for `evolve`. It may be traced.
        kernel: As for `simulate`, but the default does not depend on the density: for dilute motors of one
            site, ask for "general".

    Returns:
        A `Lattice`.

    >>> state = jn.lattice.init(jn.graphs.ring(2), jn.TASEP(0.3), sites=9, key=0)
    >>> int(state.occupancy.sum() + state.junction_density.sum())
    6
    """
    _refuse_slopes((model, start))
    if is_mixed(net, model):
        check_kernel(kernel, mixed=True)
        return _mixed(net, model, sites, as_key(key), start)
    batch, wiring, counts = layout.described(net, model, sites, _ENGINE)
    if batch.shape:
        raise ValueError(_ONE_SET)
    check_size(net, counts, models=1, replicas=1, packed=False, kernel="sequential")
    kernel, wiring = kernel_for(kernel, wiring, batch.members)
    where, (law, sites, units, *_) = Layout.of(wiring, counts.astype(np.int64)), batch.members
    process = Process(wiring, law, sites, batch.members.pool)
    size, identity = layout.footprint(law), _storage.fingerprint(wiring, where.sites)
    geometry = Geometry(
        identity,
        kernel,
        size,
        process.is_simple,
        where,
        without_rates(transitions_of(process))._replace(size=size),
    )
    first, valid = Start.resting(process) if start is None else Start.of(start, net), batch.valid
    for fault in first.excesses(batch):
        valid &= passes(*fault, throw=False)
    chances, every = first.chances(where.sites), np.arange(where.n_sites)
    density, omega = (0.0 if rate is None else rate for rate in (law.density, law.omega))
    conserved = (jnp.asarray(omega) == 0) & (not wiring.is_open)
    full, order = _drawn(
        as_key(key), filling.chances_at(where, chances, every, geometry.size), conserved, density
    )
    full = filling.spaced(geometry.board, process, where.rows_of(every), full, order)
    law = law.without_zeros() if process.is_simple else law
    rates = jax.tree.map(lambda v: jnp.asarray(v, float), (law, sites, process.pool))
    return Lattice(
        nan_where(jnp.zeros((), float), ~valid | outside(chances.values, 0, 1).any(), (model, start)),
        _holding(geometry, rates, full),
        rates,
        units,
        geometry,
    )


@jax.custom_jvp
def _without_slope(given: list[Array]) -> list[Array]:
    return given


@functools.partial(_without_slope.defjvp, symbolic_zeros=True)
def _refuse_slope(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise ValueError(
        "A lattice changes by jumps, so a gradient through it would be 0 whatever the true slope is. "
        "For that you must use `solve` or `evolve`, or take differences of `simulate`. To hold the lattice "
        "fixed, apply `jax.lax.stop_gradient` to what it is given."
    )


def _refuse_slopes(given: PyTree) -> None:
    if traced := [leaf for leaf in jax.tree.leaves(given) if is_traced(leaf)]:
        _without_slope(traced)


@jit()
def _advance(state: Lattice, duration: Array, key: Key) -> Lattice:
    geometry, steps = state._geometry, state._units.in_steps(duration)
    time = jnp.where(outside(steps, 0, _MAX_ROUNDS), jnp.nan, state.time + duration)
    given = key, state._held, *jax.lax.stop_gradient((state._rates, jnp.where(jnp.isnan(time), 0, steps)))
    held = moved(geometry, *given)
    return dataclasses.replace(state, time=nan_where(time, jnp.isnan(time), (state, duration)), _held=held)


def advance(state: Lattice, duration: Numeric, key: Key) -> Lattice:
    """The lattice some time later. It is exact, however long that is.

    Under `vmap`, parallel lattices advance together and the others in turn. Wrap that in `jax.shard_map`,
    with `check_vma=False`, to spread the keys over devices.

    Args:
        state: A `Lattice`.
        duration: In seconds for a motor, else in 1/p.
        key: A new one for every call. Lattices that share their keys share their moves, and are not
            independent.

    >>> state = jn.lattice.init(jn.graphs.ring(2), jn.TASEP(0.3), sites=9, key=0)
    >>> float(jn.lattice.advance(state, 10.0, jax.random.key(1)).time)
    10.0
    """
    if not isinstance(state, Lattice) or state.time.ndim or np.ndim(duration):
        raise ValueError(
            "`advance` takes one lattice from `init`, and one duration. For several, use `jax.vmap`."
        )
    _refuse_slopes((state, duration))
    return _advance(state, in_range("duration", duration, 0, _MAX_ROUNDS, defer=True), as_key(key))
