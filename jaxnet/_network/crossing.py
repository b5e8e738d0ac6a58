"""What a motor does at a crossing, as rates of the links there."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import epsilon, float_type, in_range, is_traced, nan_where
from jaxnet._network.wiring import Links, Wiring, sums
from jaxnet._types import Flags, Numeric, Values

_DEFAULTS = {"switch": 0.0, "detach": 0.0, "pause": 1.0}
_SAME_RATE = 1e-5  # sums of rates that differ by less were rounded, perhaps in float32


def _excess(switch: Numeric, detach: Numeric) -> Flags:
    return switch + detach > 1 + 2 * epsilon()


def checked(asked: dict[str, Numeric | None]) -> list[Numeric]:
    """Traced values are checked by the solver instead, so that a fit can step back from them."""
    given = {name: _DEFAULTS[name] if value is None else value for name, value in asked.items()}
    switch, detach = given["switch"], given["detach"]
    for name, value in given.items():
        limits = (0, np.inf) if name == "pause" else (0, 1)
        array = in_range(name, value, *limits, positive=name == "pause", defer=True)
        if array.ndim:
            raise ValueError(f"`{name}` is one number for all crossings. For several, use `jax.vmap`.")
        given[name] = array if is_traced(value) else np.asarray(value, float_type())
    if not is_traced((switch, detach)) and _excess(given["switch"], given["detach"]):
        raise ValueError(
            f"`switch` and `detach` are fractions of the motors at a crossing, and sum to "
            f"{switch + detach:g}: lower them to at most 1 together."
        )
    return list(given.values())


def already_set(wiring: Wiring) -> list[str]:
    """Which of the three are known to differ from their defaults."""
    links = wiring.links
    if links is None or is_traced((links, wiring.detach)):
        return []
    rate, detach = np.asarray(links.rate), np.zeros(1) if wiring.detach is None else np.asarray(wiring.detach)
    straight = np.asarray(links.straight)
    leaving = (np.bincount(links.source, rate, wiring.n_junctions) + detach)[
        np.asarray(links.source)[straight]
    ]
    found = rate[~straight], detach, np.abs(leaving - 1) > _SAME_RATE
    return [name for name, values in zip(_DEFAULTS, found, strict=True) if values.any()]


def rates(
    links: Links, junctions: int, switch: Numeric, detach: Numeric, pause: Numeric
) -> tuple[Links, Values | None]:
    """The links, and each junction's rate of detaching, which is None if no motor does."""
    xp = jnp if is_traced((links, switch, detach, pause)) else np
    fraction = links.straight * (1 - detach) + links.share * switch
    overshoot = xp.minimum(fraction, 0)  # by rounding, where none go straight
    fraction -= overshoot if xp is np else jax.lax.stop_gradient(overshoot)
    sound = (switch >= 0) & (detach >= 0) & (pause > 0) & ~_excess(switch, detach)
    links = links._replace(
        rate=nan_where((fraction / pause).astype(float_type()), ~sound, (switch, detach, pause))
    )
    if not is_traced(detach) and not detach:
        return links, None
    if is_traced(links.source):
        before = jnp.zeros(junctions, bool).at[links.source].set(True)
    else:
        before = np.isin(np.arange(junctions), links.source)  # type: ignore[assignment]
    return links, before * (detach / pause)


def turned(links: Links, detach: Values | None, junctions: int) -> tuple[Links, Values | None]:
    """For motors that walk backward: as many switch and detach, among the filaments that they can take."""
    xp = jnp if is_traced((links, detach)) else np
    source, target, rate, straight, share = map(xp.asarray, links)
    choices = sums(target, 1.0 * ~straight, junctions, xp)[target]
    turned_share = xp.where(straight, -1.0 * (choices > 0), 1 / xp.maximum(choices, 1))
    switching = xp.where(straight, 0, rate / xp.where(share > 0, share, 1) * turned_share)
    staying = rate + sums(source, rate * ~straight, junctions, xp)[source]
    onward = staying - sums(target, switching, junctions, xp)[target]
    rate = xp.where(straight, xp.where(onward < 0, 0, onward), switching).astype(rate.dtype)
    if detach is not None:
        arriving = xp.maximum(sums(target, None, junctions, xp), 1)
        detach = sums(target, xp.asarray(detach)[source], junctions, xp) / arriving
    return Links(target, source, rate, straight, turned_share), detach
