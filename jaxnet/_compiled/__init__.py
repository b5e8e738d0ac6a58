"""How code gets compiled: once, in pieces, and kept between runs. Knows nothing of motors.

`@compiled` stands where `jax.jit` would. It makes a function one operation, whose derivatives, transposes and
batches are further programs of the same kind, each compiled once. So a gradient, a boundary and a fit call
the executables that they share. The cache keeps those under a hash of the source, and skips tracing as well
as compiling. Checks of traced values are operations too, which `fit` makes outside compiled code, since host
callbacks cannot be cached. `plain.py` has the same interface on `jax.jit`, `custom_jvp` and
`custom_linear_solve`, and `tests/test_plain.py` compares the two.

XLA's CPU back end spends about 40 ms on each distinct kernel, however small, and copies cheap operations into
every consumer. These habits keep the number down:

- `stored` marks a value that has several users, `@kernel` puts such marks round a formula, and `together`
  computes single numbers in one kernel. Loops carry theirs in such stacks. The marks also cut a long formula
  into pieces that a processor can overlap. They apply only to code that is compiled for a CPU.
- A quotient that is used twice is written as a product with a reciprocal, since JAX 0.10 ends a kernel at it
  otherwise.
- The finite laws are some hundred kernels long. `in_blocks` runs them on 1,024 segments at a time, which stay
  in the cache. Their iteration and their result are two programs, which compile side by side.
- Each step carries its segment laws to the next, reductions share one pass (`totals`), and BiCGSTAB runs as
  half-steps around a single matrix product.

Some compiler options pay, in `executable.py`: the vector width, and brief optimisation of programs on up to
1,024 entries, which compile in 0.6 of the time and run about as fast. So does the pair theory at any size,
but the finite laws would run a third slower. Lower optimisation levels make the solve two to five times
slower.

`tight` makes one piece of machine code of a loop, and `one_kernel.py` of a whole program: the solver of long
segments, up to 16,384 of them, and the mean of a filament's profile. That spares XLA's scheduling of each
operation, and its handing them between threads. XLA cannot put a scatter in such a kernel, so those are
lowered as loops. It ends the process on what it cannot place, so a program must ask for this, hold only
jaxnet's code, and pass a check of its operations. A JAX from `UNTRIED` on goes without: raise that once the
tests pass there. The law along a finite segment is too long, and would compile three times as slowly. Within
a user's `jit`, the solver is compiled like the rest of that function.

Arrays are padded to `standard` sizes on the host, so that a new length compiles nothing. `held.py` bounds
what is kept.
"""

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
