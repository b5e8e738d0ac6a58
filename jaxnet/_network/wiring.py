"""The arrays of a network that computations need, without names or positions."""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxnet._checks import Fault, float_type, is_traced, outside, range_message
from jaxnet._compiled import kept, padded, standard
from jaxnet._types import Numeric, Values

TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_ENTRIES = jax.lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
FACTORS = ("speed", "attachment", "detachment")
MARKS = ("roots", "tips", "passing", "through")
_LEAST = 512  # segments, with half as many junctions: smaller networks share one size, and solve at once


def take(values: Any, index: Values, xp: ModuleType = jnp) -> Any:
    if xp is not jnp:
        return values[index]
    values, index = jnp.asarray(values), jnp.asarray(index)
    if values.ndim != 1 or not index.size or not index.ndim:
        return values.at[index].get(**TRUSTED)
    # Unsigned indices spare XLA half of its checks, and `at` would give them a sign.
    return jax.lax.gather(values, index.astype(np.uint32)[..., None], _ENTRIES, (1,), mode=TRUSTED["mode"])


def sums(index: Values, values: Values | None, size: int, xp: ModuleType) -> Values:
    return jnp.bincount(index, values, length=size) if xp is jnp else np.bincount(index, values, size)


class Links(NamedTuple):
    """Segments with no sites. A particle hops along one at `rate`, and back at q times that.

    A `straight` link continues its own filament. `share` is what a link gains of the motors that switch.
    """

    source: Int[Values, " links"]
    target: Int[Values, " links"]
    rate: Any
    straight: Bool[Values, " links"]
    share: Any

    def collect(self, at_source: Values, at_target: Values, junctions: int) -> Numeric:
        if not len(self.rate):
            return 0.0
        xp = jnp if is_traced((self, at_source, at_target)) else np
        ends, values = xp.concatenate([self.source, self.target]), xp.concatenate([at_source, at_target])
        if xp is np:
            return sums(ends, values, junctions, np).astype(values.dtype)
        return jnp.zeros(junctions, values.dtype).at[ends].add(values, **TRUSTED)


NO_LINKS = Links(*(np.zeros(0, kind) for kind in (np.int32, np.int32, np.float32, bool, np.float32)))


class Wiring(NamedTuple):
    """Compiled code depends on the shapes of these arrays alone.

    `None` stands for equal lengths, even routing, a closed network, no padding and no links. Links are
    apart from the segments, and so count toward no degree or mean. `detach` is a further rate of exit.
    `roots` and `tips` mark the free ends that await a motor's own rates. `speed`, `attachment` and
    `detachment` are each segment's factors on those rates. `strand` is set where the junctions' sites are to
    come out of the segments' lengths: see `strands`. `passing` marks the junctions that are sites of a traced
    filament like any other, for a motor with a `size`. Theory has only tips among them, and apart from those
    the ones that a filament goes `through`; and then it has each segment's `filament`.
    """

    source: Int[Values, " segments"]
    target: Int[Values, " segments"]
    in_degree: Int[Values, " junctions"]
    out_degree: Int[Values, " junctions"]
    length: Any = None
    routing: Float[Values, " segments"] | None = None
    entry: Any = None
    exit: Any = None
    real: Bool[Values, " segments"] | None = None
    links: Links | None = None
    detach: Float[Values, " junctions"] | None = None
    roots: Any = None
    tips: Any = None
    speed: Float[Values, " segments"] | None = None
    attachment: Float[Values, " segments"] | None = None
    detachment: Float[Values, " segments"] | None = None
    strand: Any = None
    passing: Bool[Values, " junctions"] | None = None
    through: Any = None
    filament: Int[Values, " segments"] | None = None

    @property
    def n_junctions(self) -> int:
        return self.in_degree.shape[-1]

    @property
    def is_open(self) -> bool:
        return self.entry is not None or self.detach is not None

    @property
    def is_uniform(self) -> bool:
        return self.length is None and self.routing is None and not self.decoration

    @property
    def decoration(self) -> dict[str, Values]:
        """The factors that are set."""
        return {name: factor for name in FACTORS if (factor := getattr(self, name)) is not None}

    def at_junctions(self, factor: Values | None, xp: ModuleType = jnp) -> Numeric:
        """A junction has the mean factor of the segments that touch it."""
        if factor is None:
            return 1.0
        total = sum(sums(ends, factor, self.n_junctions, xp) for ends in (self.source, self.target))
        return (total / xp.maximum(self.in_degree + self.out_degree, 1)).astype(factor.dtype)

    def paced(self, factor: Any = None) -> "Wiring":
        """With the rates at each crossing in proportion to the speed before it, or to this `factor`."""
        if (self.speed is None and factor is None) or self.links is None:
            return self
        xp = jnp if is_traced(self) else np
        factor = self.at_junctions(xp.asarray(self.speed), xp) if factor is None else factor
        rate = xp.asarray(self.links.rate) * take(factor, self.links.source, xp)
        detach = None if self.detach is None else xp.asarray(self.detach) * factor
        return self._replace(links=self.links._replace(rate=rate), detach=detach)

    def reservoirs(self, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """The rates at which each junction fills from outside, and empties."""
        zero = xp.zeros(self.n_junctions)
        entry, exit, detach = (zero if v is None else v for v in (self.entry, self.exit, self.detach))
        return entry, exit if self.detach is None else exit + detach

    def onward_degrees(self) -> tuple[Values, Values]:
        """The segments and straight links that enter each junction, and those that leave it."""
        into, out = self.in_degree, self.out_degree
        if (links := self.links) is not None:
            xp = jnp if is_traced(links.source) else np
            into, out = (
                degree + sums(ends, links.straight.astype(float), self.n_junctions, xp)
                for degree, ends in ((into, links.target), (out, links.source))
            )
        return into, out

    def free_ends(self) -> tuple[Any, Any]:
        """Which junctions are minus ends, where segments only begin, and which are plus ends."""
        into, out = self.onward_degrees()
        return (into == 0) & (out > 0), (out == 0) & (into > 0)

    def ends(self) -> tuple[Values, Values]:
        """Sources and targets of the segments and then the links."""
        if self.links is None:
            return self.source, self.target
        join = (jnp if is_traced(self.source) else np).concatenate
        return join([self.source, self.links.source]), join([self.target, self.links.target])

    def live(self) -> np.ndarray:
        """Which of those can be entered, as far as is known before the values are."""
        weights = [(self.source, self.routing)] + (
            [(self.links.source, self.links.rate)] if self.links else []
        )

        def positive(values: Values | None, ends: Values) -> np.ndarray:
            return np.ones(len(ends), bool) if values is None or is_traced(values) else np.asarray(values) > 0

        found = [positive(values, ends) for ends, values in weights]
        return np.concatenate([found[0] & positive(self.speed, self.source), *found[1:]])

    def with_links(self, values: Values, of_links: Numeric) -> Any:
        """Values of the segments along the last axis, then those of the links, and then padding."""
        if self.links is None:
            return values
        tail = jnp.broadcast_to(
            jnp.asarray(of_links, values.dtype), (*values.shape[:-1], len(self.links.rate))
        )
        after = jnp.asarray(self.n_counted(), jnp.int32)
        return jax.lax.dynamic_update_slice_in_dim(
            jnp.concatenate([values, tail], -1), tail, after, values.ndim - 1
        )

    def identity(self, stranded: np.ndarray) -> tuple[object, ...]:
        """What a checkpoint's fingerprint hashes. This is format 1: a new field joins it only when set."""
        degrees = self.in_degree, self.out_degree
        numbers = self.length, self.routing, self.entry, self.exit
        later: list[object] = [] if self.links is None else [self.links, self.detach]
        later += [*self.decoration.items(), *[self.passing] * (self.passing is not None)]
        return self.source, self.target, *degrees, stranded, *numbers, self.real, *later

    def counted(self) -> Array:
        """Which segments are not padding."""
        return jnp.ones(self.source.shape, bool) if self.real is None else jnp.asarray(self.real)

    def n_counted(self) -> Numeric:
        return float(len(self.source)) if self.real is None else self.real.sum().astype(float)

    def connected(self) -> Array:
        """Which junctions have a segment."""
        return jnp.asarray(self.in_degree + self.out_degree > 0)

    def relative_length(self) -> Array:
        """Each length over the mean length."""
        if self.length is None:
            return jnp.ones(self.source.shape)
        scale = self.n_counted() / jnp.where(self.counted(), self.length, 0).sum()
        return jnp.where(self.counted(), self.length * scale, 1)

    def weight(self) -> Array:
        """Each segment's share of the total length."""
        return jnp.where(self.counted(), self.relative_length(), 0) / self.n_counted()

    def junction_rate(self, q: Values, xp: ModuleType = jnp) -> Array:
        """The junction rule, 1/c: the rate at which a particle on a junction tries each outgoing segment.

        A free end counts as one segment, so that the end of a filament hops like any other site. With NumPy
        as `xp`, this and `hops` are in float64 whatever JAX's setting is, as the simulation needs.
        """
        out, into = (xp.maximum(degree, 1).astype(float) for degree in (self.out_degree, self.in_degree))
        return (1 + q) / (out + q * into)

    def hops(self, q: Values, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """For each segment, 1/c at its source times its relative routing weight; and 1/c at its target."""
        rate = self.junction_rate(q, xp)
        forward = take(rate, self.source, xp)
        if self.routing is not None:
            routing = xp.asarray(self.routing, float)
            total = take(sums(self.source, routing, self.n_junctions, xp), self.source, xp)
            forward = (
                forward * routing * take(self.out_degree, self.source, xp) / xp.where(total > 0, total, 1)
            )
        return forward, take(rate, self.target, xp)

    def collect(self, at_source: Values, at_target: Values) -> Array:
        """Sum per-segment values onto the junctions at either end. Padding ends at the last one."""
        total = jnp.zeros(self.n_junctions, jnp.result_type(at_source, at_target))
        total = total.at[self.source].add(at_source, **TRUSTED).at[self.target].add(at_target, **TRUSTED)
        return total if self.real is None else jnp.where(jnp.arange(len(total)) < len(total) - 1, total, 0)

    def invalid(self) -> Iterator[Fault]:
        """For each array of numbers, whether one is out of range, and the message for that."""
        for name in ("length", "routing", "entry", "exit", *FACTORS):
            if (value := getattr(self, name)) is not None:
                limits = 0, np.inf, name == "length"
                yield outside(value, *limits).any(), range_message(name, *limits) + " everywhere."
        if self.links is not None:
            message = "`switch` and `detach` must be fractions that sum to at most 1, and `pause` above zero."
            yield outside(self.links.rate, 0, np.inf).any(), message

    def standard_size(self, least: int = _LEAST) -> tuple[int, int, int]:
        """Junctions, with a spare one, segments and links. Networks of one size share compiled code."""
        links = standard(len(self.links.rate), least) if self.links else 0
        junctions = standard(self.n_junctions + 1, min(2 * least, _LEAST // 2))
        return junctions, standard(len(self.source), least), links

    def padded(
        self,
        junctions: int,
        segments: int,
        links: int = 0,
        placed: Callable[..., Any] = padded,
    ) -> "Wiring":
        """The same network in larger arrays. The last junction must be a spare one.

        `placed` pads those that say what is joined to what.
        """
        joining = dict.fromkeys(("source", "target"), (segments, junctions - 1))
        joining |= dict.fromkeys(("in_degree", "out_degree"), (junctions, 0))
        rates = dict.fromkeys(("length", "routing", *FACTORS), (segments, 1))
        rates |= {"strand": (segments, 0), "filament": (segments, segments - 1)}
        rates |= dict.fromkeys(("entry", "exit", "detach", *MARKS), (junctions, 0))
        longer = {name: placed(getattr(self, name), *how) for name, how in joining.items()}
        longer |= {
            name: padded(v, *how) for name, how in rates.items() if (v := getattr(self, name)) is not None
        }
        if links:
            none = jax.tree.map(lambda v: v.astype(float) if v.dtype.kind == "f" else v, NO_LINKS)
            fills = zip(self.links or none, (junctions - 1, junctions - 1, 0, False, 0), strict=True)
            longer["links"] = Links(*(padded(values, links, fill) for values, fill in fills))
        return self._replace(real=placed(np.ones(len(self.source), bool), segments, False), **longer)

    def standard(self, least: int = _LEAST) -> "Wiring":
        """Padded to the standard size, in the working precision."""
        wiring = self.padded(*self.standard_size(least), placed=kept)
        return jax.tree.map(lambda v: v.astype(float_type()) if v.dtype.kind == "f" else v, wiring)
