"""How far a kind's current may be off, from the shares of its traffic that pairs describe poorly.

This is an estimate beside the theory, and changes none of its numbers. Its three factors are set so that it
passes the true error in nearly all random mixtures, and is about twice that where it is notable.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import known, warn
from jaxnet._compiled import product
from jaxnet._laws.branches import divide
from jaxnet._pairs.equations import EndMoves, Law, Local, across, summed
from jaxnet._process.cautions import PoorTheory
from jaxnet._types import Values

WARNED = 0.1
_CAUSES = {
    "it follows slower motors, which the theory lets it lose at each of their steps": 1.5,
    "queues often break up, and pairs know too little of their lengths and of the bunches that leave": 0.5,
    "the filaments are crowded where it walks": 0.75,
}


def doubts(
    law: Law, moves: EndMoves, local: Local, switching: Array, members: Array, is_present: Array
) -> Array:
    """(result, cause). `switching` is the rate of becoming another kind. The totals have their worst
    kind's."""
    rates, is_queued = local.rates, local.queues.is_queued[None, :, None]
    drift, motors = jnp.maximum(rates.hop - across(rates.hop), 0), rates.width * law.density

    # The share of its speed that a motor loses: its rate of catching up, times how long such a pair lasts.
    ahead, leaving = jnp.where(is_queued, 0, drift)[:, None], rates.leaving + rates.aside + switching
    faster = jnp.where(ahead > 0, jnp.maximum(drift[:, :, None] - ahead, 0), 0)
    loss = divide(faster, drift[:, :, None])
    parting = leaving[:, :, None] + across(leaving)[:, None] + (rates.shed + rates.dodge)[:, :, None] * loss
    following = summed(divide(across(law.chance)[:, None] * faster * loss, parting), 2)

    steps, bound = motors * drift * (1 - law.blocked), motors * rates.share
    landings = (
        rates.landing * local.free * law.holes * rates.width * rates.share * (rates.hop.max(0) > 0)[None]
    )
    parts = jnp.stack(
        [
            steps,
            steps * following,
            steps * (1 - law.holes),
            bound,
            bound * is_queued,
            motors * moves.out * is_queued,
            landings,
        ]
    )
    steps, following, covered, bound, queued, releases, landings = product(parts.sum((1, 3)), members.T)
    released = jnp.minimum(divide(releases, landings), 1)  # in a run
    released = jnp.maximum(released, released[0])  # or in one of any kind
    shares = divide(following, steps + following), divide(queued, bound) * released, divide(covered, steps)
    found = jnp.stack(shares, 1) * np.array([*_CAUSES.values()])[None] * is_present[:, None]
    kinds = found[min(len(found) - 1, 1) :]
    return found.at[0].set(kinds[jnp.argmax(kinds.sum(1))])


def warn_of(doubts: Values, names: Sequence[str]) -> None:
    """They are (…, result, cause), with the kinds last among the results."""
    if (seen := known(doubts)) is None:
        return
    for name, own in zip(names, np.moveaxis(seen, -2, 0)[-len(names) :], strict=True):
        own = own.reshape(-1, len(_CAUSES))
        if (worst := own[np.argmax(np.nan_to_num(own.sum(1)))]).sum() > WARNED:
            warn(
                f"The current of {name!r} may be off by over {WARNED:.0%}: {[*_CAUSES][worst.argmax()]}. Its "
                "`doubt` says how far. Check with `simulate`.",
                PoorTheory,
            )
