"""Names of segment phases and network regimes, and the rules that assign them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxnet._checks import by_precision, is_traced

PHASES = ("LD", "HD", "MC", "LD-HD", "LD-MC", "MC-HD", "LD-MC-HD")
LD, HD, MC, LD_HD, LD_MC, MC_HD, LD_MC_HD = range(7)
REGIMES = ("LD", "HD", "MC", "LD-HD", "LD/HD")
LD_AND_HD = 4
LINK, UNSOLVED = -2, -1
OTHERS = ("link", "unsolved")  # after a list of names, these two codes index them


class TracedNames(eqx.Module):
    """Names inside a JAX transformation: compare them with a string, or return them."""

    code: Array
    names: tuple[str, ...] = eqx.field(static=True)

    def __eq__(self, name: object) -> Array:  # type: ignore[override]
        return self.code == (
            OTHERS.index(str(name)) - len(OTHERS) if name in OTHERS else self.names.index(str(name))
        )

    def __ne__(self, name: object) -> Array:  # type: ignore[override]
        return ~(self == name)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.array((*self.names, *OTHERS))[np.asarray(self.code)])

    def __str__(self) -> str:
        return repr(self) if is_traced(self.code) else str(np.asarray(self))


def named(code: Array, names: tuple[str, ...]) -> np.ndarray | str | TracedNames:
    """A string, an array of strings, or `TracedNames` while `code` is being traced."""
    labels = TracedNames(code, names)
    if is_traced(code):
        return labels
    return np.asarray(labels) if code.ndim else str(labels)


def is_link(result: object) -> Array:
    """Which segments of a state or a simulation are links."""
    if hasattr(result, "phase_code"):
        return result.phase_code == LINK
    return np.asarray(getattr(result, "sites", 1)) == 0


def saturation() -> float:
    """How well a rate is known near ½: the root of the solver's tolerance on currents."""
    return by_precision(3e-7, 2e-3)


def saturated(rate: Array, critical: float | Array = 0.5) -> Array:
    """Whether a boundary offers the maximal current, which is flat in the rate there."""
    return rate >= critical - saturation()


def classify(low: Array, high: Array, full_in: Array, full_out: Array) -> Array:
    """Phase, given which branch fills the whole segment, if one does, and the saturated ends."""
    wall = jnp.where(full_in, jnp.where(full_out, MC, MC_HD), jnp.where(full_out, LD_MC, LD_HD))
    phase = jnp.where(high, jnp.where(full_out, MC, HD), wall)
    return jnp.where(low, jnp.where(full_in, MC, LD), phase).astype(jnp.int32)


def regime(phase: Array, counted: Array) -> Array:
    """Regime of the segments marked `counted`."""
    low, high, maximal, mixed = jax.lax.reduce(
        tuple(counted & found for found in (phase == LD, phase == HD, phase == MC, phase >= LD_HD)),
        (np.False_,) * 4,
        lambda a, b: tuple(map(jax.lax.bitwise_or, a, b)),
        (0,),
    )
    code = jnp.where(mixed, LD_HD, jnp.where(maximal, MC, jnp.where(low, LD, HD)))
    return jnp.where(low & high, LD_AND_HD, code).astype(jnp.int32)
