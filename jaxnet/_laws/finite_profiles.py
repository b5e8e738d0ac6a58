"""The density along one finite segment.

In TASEP it goes from its value on the first site to that on the last, by steps proportional to
Z_{i−1}(α, 1)·Z_{N−i−1}(1, β) (Schütz and Domany 1993). With exchange, each site takes the two rates that the
ends' branches deliver there. Backward steps add a layer at each end. A fitted correction follows, and then
the profile is given the mean of the segment's law.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import product, stored
from jaxnet._laws import finite, finite_langmuir, finite_pasep, finite_tasep, lone
from jaxnet._laws.branches import divide, flux, positive, within_one
from jaxnet._laws.crowded import Footprint
from jaxnet._laws.finite_crowded import Equivalent
from jaxnet._laws.fitted import FITTED, Weights, centred, perceptron, share, squash, summed
from jaxnet._laws.setting import Setting

_THINNEST = 1e-3  # sites in a layer, which at q = 0 has none


class Sketch(NamedTuple):
    """A profile before its correction. The first axes are those of `perceptron`, and the last the sites."""

    density: Array
    inputs: Array
    shapes: Array  # what each output multiplies

    def corrected(self, weights: Weights) -> Array:
        terms = perceptron(weights["profile"], list(self.inputs)) * self.shapes
        change = sum(terms[1:], terms[0])  # XLA's own sum of so few rows takes ten times as long
        odds = jnp.exp(change[0] - change[1])
        return self.density * odds / (1 + self.density * (odds - 1))


def _passed(rate: Array, nodes: Array, spacing: Array) -> Array:
    """The chance that the wall lies before each node."""
    gaps, places = jnp.diff(nodes), spacing * jnp.stack([nodes, nodes[-1] - nodes])
    left, right = finite_tasep.log_current(rate[:, 1:-1], places[:, 1:-1])
    potential = jnp.cumsum(jnp.pad(spacing * (gaps[1:] + gaps[:-1]) / 2 * (right - left), (1, 0)))
    so_far = jnp.cumsum(jnp.pad(gaps * jax.nn.softmax(potential, where=gaps > 0), (1, 0)))
    return divide(so_far, so_far[-1])


def _derived(setting: Setting, nodes: Array, weights: Weights) -> tuple[Array, Array, Array]:
    """The density, the chance that the wall has been passed, and the step that it would make."""
    last, sites, local = jnp.maximum(nodes[-1], 1), setting.sites, setting
    behind = jnp.stack([nodes, nodes[-1] - nodes])
    if setting.exchange is not None:
        rate, contact = stored(finite_langmuir.carried(setting, (behind + 0.5) / (nodes[-1] + 1)))
        local = setting._replace(rate=rate, contact=contact, back=None, ahead=None)
    rate = local.rate
    if setting.q is not None:
        back = finite_pasep.backsteps(setting, weights)
        rate, sites = finite_pasep.shifted(rate, back), back.wall_sites
    current, mean = finite_tasep.tasep(rate[0], rate[1], sites[0])
    passed = _passed(jnp.broadcast_to(rate, behind.shape), nodes, (sites[0, 0] - 1) / last)
    ends = 1 - current[None] / positive(rate)
    density = ends[0] + passed * (step := 1 - ends[0] - ends[1])
    if setting.q is not None:
        scale = 1 / (finite_pasep.layer(setting) + _THINNEST)
        reach = (
            jnp.exp(-scale * behind) * jnp.expm1(-2 * scale * (last - behind)) / jnp.expm1(-2 * scale * last)
        )
        layers = reach * (finite_pasep.around(local, back, current, mean).ends - ends)
        density += layers[0] - layers[1]
    return within_one(density), passed, step


def _shares(nodes: Array) -> Array:
    """The part of the segment that each node stands for."""
    gaps = jnp.pad(jnp.diff(nodes), 1, constant_values=1)
    return (gaps[1:] + gaps[:-1]) / (2 * (nodes[-1] + 1))


def sketch(
    setting: Setting,
    mean: Array,
    nodes: Array,
    weights: Weights,
    covered: Callable[[Array], Array] = jnp.asarray,
) -> Sketch:
    """`mean` is that of what the density makes `covered`."""
    density, passed, step = stored(_derived(setting, nodes, weights))
    (rate, sites, _, q, _, exchange), root = setting[:6], jnp.sqrt(setting.drift + 1)
    behind, width = jnp.stack([nodes, nodes[-1] - nodes]), 1 if q is None else 1 + finite_pasep.layer(setting)
    if exchange is None:
        setting = setting._replace(level=jnp.full_like(rate, 0.5), exchange=jnp.zeros_like(sites))
    seen, sign = finite_langmuir.view(setting), jnp.array([[1.0], [-1.0]])
    # Without exchange there is no Langmuir density, so that input counts by the share that exchange has.
    pull = share(setting.exchange * sites, 1)
    own = [*seen.own[:2], pull * seen.own[2], *seen.own[3:]]
    lack = sign * squash(20 * (mean - product(_shares(nodes), covered(density))))
    here = [sign * (2 * v[None] - 1) for v in (density, passed)] + [lack, step[None]]
    here += [
        2 * (behind + 0.5) / (nodes[-1] + 1) - 1,
        centred(behind, 2 * width),
        centred(behind, 3 * root * width),
    ]
    inputs = seen._replace(own=own).inputs(*here)

    away = summed(seen.pinning) / 2
    away += 0 if q is None else (1 - away) * finite_pasep.departure(setting)
    near = 1 / root + 1 / (1 + behind / width)
    shapes = [*(pull * near * uneven for uneven in seen.uneven), near * squash(1 - summed(rate))]
    shapes.append(4 * flux(passed)[None] * step[None])
    return Sketch(
        density, *(jnp.stack(jnp.broadcast_arrays(*v)) for v in (inputs, [away * v for v in shapes]))
    )


def _of_large_motors(setting: Setting, mean: Array, nodes: Array) -> Array:
    """Each site has the equivalent setting in which the branches deliver the right rates there."""
    footprint = Footprint(setting.size[0, 0])

    def covered(equivalent: Array) -> Array:
        return footprint.size * footprint.density(footprint.at(2 * equivalent - 1)[0])

    spans = (jnp.stack([nodes, nodes[-1] - nodes]) + 0.5) / (nodes[-1] + 1)
    equivalent = Equivalent.of(setting).reaching(spans)[1]
    equivalent = jax.tree.map(lambda v: jnp.broadcast_to(v, (len(v), len(nodes))), equivalent)
    found = covered(sketch(equivalent, footprint.size * mean, nodes, FITTED, covered).corrected(FITTED))
    found = footprint.size * lone.kept_profile(setting, found / footprint.size, mean, nodes)
    return with_mean(found, footprint.size * mean, nodes) / footprint.size


def on_nodes(setting: Setting, mean: Array, nodes: Array) -> Array:
    """The density at these sites, which rise from 0 to the last and may repeat. `setting` has a last axis."""
    if setting.size is not None:
        return _of_large_motors(setting, mean, nodes)
    if setting.exchange is None and setting.q is None:
        density = _derived(setting, nodes, FITTED)[0]
    else:
        density = sketch(setting, mean, nodes, FITTED).corrected(FITTED)
    return with_mean(lone.kept_profile(setting, density, mean, nodes), mean, nodes)


def with_mean(density: Array, mean: Array, nodes: Array) -> Array:
    shares = _shares(nodes)
    for _ in range(2):  # the first step is limited so as to stay within 0 and 1
        lack = divide(mean - product(shares, density), product(shares, flux(density)))
        density += jnp.clip(lack, -1, 1) * flux(density)
    return density


def on_sites(setting: Setting, size: int, mean: Array | None = None) -> Array:
    """For one segment, whose last site repeats up to `size`. The `mean` of its law may be known already."""
    mean, count = finite.density(setting) if mean is None else mean, setting.sites[0]
    nodes = jnp.minimum(jnp.arange(float(max(size, 2))), jnp.maximum(count - 1, 1))
    return jnp.where(count > 1, on_nodes(jax.tree.map(lambda v: v[:, None], setting), mean, nodes), mean)[
        :size
    ]
