"""Picking arrays out of a flat list, and putting them back."""

from collections.abc import Sequence
from typing import Any

Mask = tuple[bool, ...]


def chosen(values: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return [value for value, wanted in zip(values, mask, strict=True) if wanted]


def others(values: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return chosen(values, [not wanted for wanted in mask])


def merged(mask: Sequence[bool], marked: Sequence[Any], unmarked: Sequence[Any]) -> list[Any]:
    pools = {True: iter(marked), False: iter(unmarked)}
    return [next(pools[wanted]) for wanted in mask]
