"""What a motor does at a crossing, as rates of the links there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import Numbers, epsilon, float_type, in_range, is_traced
from jaxnet._network.wiring import Links


def _excess(switch: Any, detach: Any) -> Any:
    return switch + detach > 1 + 2 * epsilon()


def checked(switch: Numbers, detach: Numbers, pause: Numbers) -> list[Any]:
    """Traced values are checked by the solver instead, so that a fit can step back from them."""
    given = {"switch": switch, "detach": detach, "pause": pause}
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


def rates(links: Links, junctions: int, switch: Any, detach: Any, pause: Any) -> tuple[Links, Any]:
    """The links, and each junction's rate of detaching, which is None if no motor does."""
    xp = jnp if is_traced((links, switch, detach, pause)) else np
    fraction = links.straight * (1 - detach) + links.share * switch
    overshoot = xp.minimum(fraction, 0)  # by rounding, where none go straight
    fraction -= overshoot if xp is np else jax.lax.stop_gradient(overshoot)
    sound = (switch >= 0) & (detach >= 0) & (pause > 0) & ~_excess(switch, detach)
    links = links._replace(rate=xp.where(sound, fraction / pause, np.nan).astype(float_type()))
    if not is_traced(detach) and not detach:
        return links, None
    if is_traced(links.source):
        before = jnp.zeros(junctions, bool).at[links.source].max(links.straight)
    else:
        before = np.isin(np.arange(junctions), links.source[links.straight])  # type: ignore[assignment]
    return links, before * (detach / pause)
