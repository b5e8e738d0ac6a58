"""A bound on the machine code that a process holds.

Each program takes up to a thousand memory maps, and at the system's limit XLA aborts Python. So past a budget
all programs are let go, and those still in use come back from the cache on disk, or are compiled again.
"""

import dataclasses
import gc
import weakref
from pathlib import Path
from typing import Protocol, runtime_checkable

import jax

BUDGET = 20_000  # maps: under a third of Linux's usual limit
_ROOM = 5_000  # that programs may always take, however many maps the rest of the process has
_MAPS = Path("/proc/self/maps")  # other systems have no such limit


@runtime_checkable
class Releasable(Protocol):
    def release(self) -> None: ...


@dataclasses.dataclass
class _Held:
    programs: weakref.WeakSet[Releasable] = dataclasses.field(default_factory=weakref.WeakSet)
    grown: bool = False
    others: int = 0  # maps that were left after the last release


_held = _Held()


def maps() -> int:
    return _MAPS.read_bytes().count(b"\n") if _MAPS.exists() else 0


def watch(program: Releasable) -> None:
    _held.programs.add(program)


def note_growth() -> None:
    _held.grown = True


def trim() -> None:
    """It costs nothing unless something was compiled or loaded since the last call."""
    grown, _held.grown = _held.grown, False
    if grown and maps() > max(BUDGET, _held.others + _ROOM):
        for program in list(_held.programs):
            program.release()
        jax.clear_caches()
        gc.collect()
        _held.others = maps()
