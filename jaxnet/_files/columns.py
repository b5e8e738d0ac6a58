"""The one rule by which headers are matched: a name in any case and spacing, and then perhaps a unit."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxnet import _units

IsUnit = Callable[[str], bool]
"""Whether these words may follow a name without brackets."""
_LONGEST = 8  # words of a name, up to which a header is tried as one that has a unit without brackets


class Found(NamedTuple):
    column: int
    unit: str


def _never(_: str) -> bool:
    return False


def readings(cell: str, is_unit: IsUnit = _never) -> Iterator[tuple[str, str]]:
    """Each way to take a header as a name without spaces and a unit, the longest name first."""
    words, before = _units.words(cell), _units.words(re.split(r"[(\[]", cell)[0])
    for count in sorted({len(words), len(before), *range(1, min(len(words), _LONGEST))}, reverse=True):
        rest = words[count:]
        unit = " ".join(rest[1:] if len(rest) > 1 and rest[0] == "in" else rest)
        if count in (len(words), len(before)) or is_unit(unit):
            yield "".join(words[:count]), unit


def named(header: Sequence[str], names: Sequence[str], is_unit: IsUnit = _never) -> list[Found]:
    """The columns that have one of these names, those of the earlier name first."""
    order = {"".join(_units.words(name)): k for k, name in reversed(list(enumerate(names)))}
    found = []
    for column, cell in enumerate(header):
        own = [(order[name], Found(column, unit)) for name, unit in readings(cell, is_unit) if name in order]
        found += own[:1]
    return [one for _, one in sorted(found)]


def unit_of(cell: str, is_unit: IsUnit = _never) -> str:
    """That of a header, whatever its name."""
    return next((unit for _, unit in readings(cell, is_unit) if unit), "")
