"""How code gets compiled: once, in pieces, and kept between runs. Knows nothing of motors."""

from typing import TYPE_CHECKING

from jaxnet._compiled.arrays import (
    kept,
    kept_number,
    lengthened,
    on_device,
    padded,
    repeat,
    standard,
    trimmed,
)
from jaxnet._compiled.cache import use_cache
from jaxnet._compiled.elementary import expm1, horner, log, log1p, product, times
from jaxnet._compiled.executable import CPU_OPTIONS, ONE_CORE, jit
from jaxnet._compiled.fusion import (
    in_blocks,
    kernel,
    stacked,
    stored,
    tight,
    together,
    when,
)
from jaxnet._internals import PLAIN

if PLAIN and not TYPE_CHECKING:
    from jaxnet._compiled.plain import compiled, composed, looping, staged
else:
    from jaxnet._compiled.functions import compiled, composed, looping
    from jaxnet._compiled.staging import staged

__all__ = [
    "CPU_OPTIONS",
    "ONE_CORE",
    "compiled",
    "composed",
    "expm1",
    "horner",
    "in_blocks",
    "jit",
    "kept",
    "kept_number",
    "kernel",
    "lengthened",
    "log",
    "log1p",
    "looping",
    "on_device",
    "padded",
    "product",
    "repeat",
    "stacked",
    "staged",
    "standard",
    "stored",
    "tight",
    "times",
    "together",
    "trimmed",
    "use_cache",
    "when",
]
