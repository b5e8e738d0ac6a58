"""The rates of entry and exit that users give to junctions by name."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxnet._checks import float_type, in_range, is_traced
from jaxnet._compiled import on_device
from jaxnet._types import Numeric, Values


class Opening(NamedTuple):
    rates: Float[Array, " junctions"]
    is_given: Bool[np.ndarray, " junctions"]  # in this call
    is_open: Bool[np.ndarray, " junctions"]  # where a rate may be above zero


def find(names: Sequence[Hashable], wanted: Iterable[Hashable]) -> list[int]:
    """Indices of these junctions."""
    place = {name: i for i, name in enumerate(names)}
    for name in (wanted := list(wanted)):
        if name not in place:
            some = {str(v): v for v in names[:10_000]}
            close = [some[v] for v in difflib.get_close_matches(str(name), some)]
            hint = ", ".join(map(repr, close or names[:3]))
            raise ValueError(f"There is no junction {name!r}. Use one of `names`, such as {hint}.")
    return [place[name] for name in wanted]


def opened(
    role: str,
    rates: Numeric | Mapping[Hashable, Numeric] | None,
    ends: Bool[Values, " junctions"],
    names: Sequence[Hashable],
    old: Float[Values, " junctions"] | None,
    was_given: Bool[np.ndarray, " junctions"],
) -> Opening:
    """The `old` rates of this `role`, with these in their places. A single one goes to all free `ends`."""
    if rates is None or isinstance(rates, Mapping):
        index = np.array(find(names, rates or {}), int)
        named = [(f"{role}[{name!r}]", rate) for name, rate in (rates or {}).items()]
    else:
        index, named = np.flatnonzero(ends), [(role, rates)]
        if not len(index):
            raise ValueError(
                f"The network has no free end for one `{role}` rate to apply to. Name the "
                f"junctions instead, as in {role}={{{names[0]!r}: 0.1}}."
            )
    given = [in_range(name, rate, defer=True) for name, rate in named]
    if any(rate.ndim for rate in given):
        raise ValueError(f"`{role}` must be one number, or a mapping from junctions to numbers.")
    old = np.zeros(len(names), float_type()) if old is None else old
    is_open = np.array(was_given if is_traced(old) else np.asarray(old) > 0)
    is_open[index] = [is_traced(rate) or np.asarray(rate) > 0 for _, rate in named]
    is_given = np.bincount(index, minlength=len(names)) > 0
    if is_traced((given, old)):
        return Opening(jnp.asarray(old).at[index].set(jnp.array(given, float)), is_given, is_open)
    values = np.array(old, float_type())  # on the host, which compiles nothing for this size
    values[index] = given
    return Opening(on_device(values), is_given, is_open)
