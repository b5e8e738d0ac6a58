"""Picking arrays out of a flat list, and putting them back."""

from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")
Mask = tuple[bool, ...]


def chosen(values: Sequence[T], mask: Sequence[bool]) -> list[T]:
    return [value for value, wanted in zip(values, mask, strict=True) if wanted]


def others(values: Sequence[T], mask: Sequence[bool]) -> list[T]:
    return chosen(values, [not wanted for wanted in mask])


def merged(mask: Sequence[bool], marked: Sequence[T], unmarked: Sequence[T]) -> list[T]:
    pools = {True: iter(marked), False: iter(unmarked)}
    return [next(pools[wanted]) for wanted in mask]
