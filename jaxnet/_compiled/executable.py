"""A function of arrays with fixed shapes, compiled on first use or loaded from the cache."""

import contextlib
import functools
import gc
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree, PyTreeDef

from jaxnet._checks import float_type
from jaxnet._compiled import cache, held, notice, one_kernel, trees
from jaxnet._compiled.arrays import on_device
from jaxnet._resources import cores, default_device, for_cpu, settings
from jaxnet._types import Values

T = TypeVar("T")
P = ParamSpec("P")
Kind = tuple[tuple[int, ...], str]
"""An array's shape and type."""
Kinds = tuple[Kind, ...]
Runner = Callable[..., Sequence[Array]]
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # XLA leaves half of AVX-512 unused
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),  # its usual 32 parts each cost a set-up
}
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}  # no kernel is split between cores
# These compile in 0.6 of the time. The code is about as fast, except in the tight loops of a long segment.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_FEW_PASSES = {"xla_llvm_disable_expensive_passes": True}
_SMALL = 1024  # entries along any axis, up to which a program runs in milliseconds
_LONG = 7_000  # operations, which only the finite laws and those of large motors pass


def kind_of(value: Any) -> Kind:
    value = value if hasattr(value, "dtype") else np.asarray(value)
    return tuple(value.shape), _type_name(value.dtype, jax.enable_x64.value)


@functools.cache
def _type_name(dtype: np.dtype, is_wide: bool) -> str:
    return jax.dtypes.canonicalize_dtype(dtype).name


def abstract(kinds: Sequence[Kind]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in kinds]


def is_self_contained(lowered: Any, text: str, inputs: int) -> bool:
    """Whether the text is the whole program: it calls no Python, and JAX kept no constant aside."""
    return "callback" not in text and len(lowered.compiler_ir().body.operations[0].arguments) == inputs


def built(
    lowered: jax.stages.Lowered, briefly: bool, waits: bool, **options: bool | str
) -> jax.stages.Compiled:
    """Compiled. On a CPU, small arrays may be done `briefly`, with these further options: a thousand calls
    would not earn back the time that better code takes. Nor does a program that `waits` for memory."""
    if not for_cpu():
        return lowered.compile()
    arrays = jax.tree.leaves((lowered.args_info, lowered.out_info))
    briefly &= all(size <= _SMALL for array in arrays for size in array.shape)
    if briefly or waits:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # from an XLA without these options
            return lowered.compile(CPU_OPTIONS | _OLD_EMITTERS | (_FEW_PASSES | options if briefly else {}))
    return lowered.compile(CPU_OPTIONS)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes many objects and little garbage. The search for that would take a third of its time."""
    if collecting := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _noted(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def traced(*arguments: P.args, **options: P.kwargs) -> T:
        cache.note_tracing()
        held.note_growth()
        return function(*arguments, **options)

    return traced


def always(jitted: Callable[P, T]) -> Callable[P, T]:
    """A compiled function that `jax.disable_jit` leaves as it is."""

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.disable_jit(False) if jax.config.jax_disable_jit else contextlib.nullcontext():  # type: ignore[attr-defined]
            return jitted(*arguments, **options)

    return call


def jit(**options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, for a loop that would take hours under `jax.disable_jit`."""

    def decorated(function: Callable[..., T]) -> Callable[..., T]:
        jitted = always(jax.jit(_noted(function), **options))

        def call(*arguments: PyTree, **constants: object) -> T:
            held.trim()
            return jitted(*arguments, **constants)

        return call

    return decorated


def _is_elsewhere(value: Any, device: jax.Device) -> bool:
    return getattr(value, "committed", False) and value.devices() != {device}


class Executable:
    """`function` takes arrays of `kinds`, and returns a pytree of arrays, whose `structure` is then known.

    `name` identifies the code on disk, and is None where some of it is not ours. `title` is for people.
    """

    fits_one_kernel = waits = False

    def __init__(
        self, function: Callable[..., PyTree], kinds: Sequence[Kind], name: str | None, title: str
    ) -> None:
        self.kinds, self.title, self.wide = tuple(kinds), title, float_type() == np.float64
        self.name = name and f"{name} {self.kinds} {self.wide}"
        self.structure: PyTreeDef = None
        self._results: Kinds | None = None
        self._runners: dict[Hashable, Runner] = {}
        self._lock = threading.RLock()
        held.watch(self)

        def flat(*arrays: Values) -> list[Array]:
            leaves, self.structure = jax.tree.flatten(function(*arrays))
            return leaves

        self.flat, self._jitted = flat, jax.jit(_noted(flat), keep_unused=True)
        self.traced = always(self._jitted)

    def __repr__(self) -> str:
        return f"<{self.title}>"

    def release(self) -> None:
        """Its machine code, which the next call loads or compiles again."""
        self._runners = {}

    def results(self) -> Kinds:
        """From the cache, or else by tracing."""
        with self._lock:
            if self._results is None and not self._load():
                with jax.enable_x64(self.wide), jax.disable_jit(False), _uncollected():
                    self._results = tuple(map(kind_of, self._jitted.trace(*abstract(self.kinds)).out_info))
            assert self._results is not None
            return self._results

    def _load(self) -> bool:
        if not self.name or not (entry := cache.load(self.name)):
            return False
        description, executable = entry
        self.structure = jax.tree.structure(trees.example(description["outline"]))
        self._results = tuple((tuple(shape), dtype) for shape, dtype in description["kinds"])

        def run(*arrays: Values) -> Sequence[Array]:
            if executable.exception():
                with self._lock, jax.enable_x64(self.wide), jax.disable_jit(False):
                    self._runners[default_device(), settings()] = runner = self._compile()
                return runner(*arrays)
            typed = (
                a if isinstance(a, jax.Array) else np.array(a, dtype)
                for a, (_, dtype) in zip(arrays, self.kinds, strict=True)
            )
            results = executable.result().execute(list(map(on_device, typed)))
            # Like those of a fresh compilation, they must be free to join arrays on other devices.
            return [on_device(np.asarray(r)) for r in results] if jax.local_device_count() > 1 else results

        self._runners[default_device(), settings()] = run
        return True

    def is_iteration(self) -> bool:
        return True

    def _built(self, program: Callable[..., PyTree]) -> tuple[jax.stages.Lowered, jax.stages.Compiled]:
        """Lowered, and compiled."""
        kinds = abstract(self.kinds)
        wanted = self.fits_one_kernel and self.name and for_cpu()
        if wanted and (lowered := one_kernel.lowered(program, kinds)):
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # the usual way is only slower
                return lowered, lowered.compile({**CPU_OPTIONS, **one_kernel.OPTIONS})
        lowered = jax.jit(program, keep_unused=True).lower(*kinds)
        if self.is_iteration():
            return lowered, built(lowered, lowered.as_text().count("\n") > _LONG, self.waits)
        return lowered, built(lowered, True, self.waits, **ONE_CORE)

    def _compile(self) -> Runner:
        def program(*arrays: Array) -> list[Array]:
            return self._jitted(*arrays)

        if self.name and cache.is_on():  # a name that JAX's own cache lacks: what that loads is saved broken
            program.__name__ += uuid.uuid4().hex
        with notice.compiling(self.title), _uncollected():
            lowered, executable = self._built(program)
        if self.name and cache.is_on():
            kinds, text = self.results(), lowered.as_text()
            # LAPACK's routines are set up while lowering, which a loaded program skips.
            if is_self_contained(lowered, text, len(self.kinds)) and "lapack" not in text:
                with contextlib.suppress(TypeError):
                    outline = trees.outline(jax.tree.unflatten(self.structure, [0] * len(kinds)))
                    cache.save(
                        self.name, {"outline": outline, "kinds": kinds}, executable.runtime_executable()
                    )
        return always(executable)

    def runner(self) -> Runner:
        """Loaded or compiled now, unless it is at hand."""
        while (runner := self._runners.get(key := (default_device(), settings()))) is None:
            held.trim()
            held.note_growth()
            with self._lock, jax.enable_x64(self.wide), jax.disable_jit(False):
                if key not in self._runners and not self._load():
                    self._runners[key] = self._compile()
        return runner

    def run(self, *arrays: Values) -> Sequence[Array]:
        """The result's arrays, for input whose values are known."""
        device = default_device()
        is_elsewhere = any(_is_elsewhere(array, device) for array in arrays)
        return (self.traced if is_elsewhere else self.runner())(*arrays)
