"""Which code is running: the files as they were on import, unless something has been patched since."""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FunctionType, ModuleType

_PACKAGE = __name__.partition(".")[0]


def _digest() -> str:
    files = sorted(file for kind in ("*.py", "*.json") for file in Path(__file__).parents[1].rglob(kind))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _definitions(owner: object, module: str) -> Iterator[tuple[object, str, object]]:
    """Each name of a module or class, with its value. Reloading tools also swap the code of functions."""
    for name, value in vars(owner).items():
        if isinstance(value, ModuleType) or (name.startswith("__") and not callable(value)):
            continue
        yield owner, name, value
        if isinstance(value, FunctionType):
            yield value, "__code__", value.__code__
        elif isinstance(value, type) and (value.__module__, value.__name__) == (module, name):
            yield from _definitions(value, module)


@dataclasses.dataclass
class _Running:
    digest: str | None
    modules: tuple[ModuleType, ...] = ()
    pristine: tuple[tuple[object, str, object], ...] = ()

    def definitions(self) -> tuple[tuple[object, str, object], ...]:
        return tuple(entry for module in self.modules for entry in _definitions(module, module.__name__))


_running = _Running(_digest())


def remember() -> None:
    """For the end of the package's import, which must have loaded all code that is ever compiled."""
    if _running.modules or _digest() != _running.digest:  # it is reloaded, or its files changed meanwhile
        _running.digest = None
    _running.modules = tuple(m for name, m in list(sys.modules.items()) if name.startswith(_PACKAGE + "."))
    _running.pristine = _running.definitions()


def _same(now: Sequence[tuple[object, str, object]], then: Sequence[tuple[object, str, object]]) -> bool:
    return len(now) == len(then) and all(a[2] is b[2] for a, b in zip(now, then, strict=True))


def identity() -> str | None:
    """A hash of the running code, or None if that is no longer what was imported."""
    return _running.digest if _same(_running.definitions(), _running.pristine) else None


def is_as_imported(kind: type) -> bool:
    """Whether a class is this package's, and neither it nor one that it derives from has been patched."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(_PACKAGE + ".")]
    now = [entry for base in ours for entry in _definitions(base, base.__module__) if entry[0] is base]
    return kind in ours and _same(now, [e for base in ours for e in _running.pristine if e[0] is base])
