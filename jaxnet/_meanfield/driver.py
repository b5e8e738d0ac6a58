"""Runs a stepper through jaxopt. This is the only module that imports it, and only when compiling."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxnet._compiled import stacked, stored
from jaxnet._meanfield.stepper import Iterate, Stepper

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt.base import IterativeSolver, OptStep


class _Progress(NamedTuple):
    error: Array | None


@dataclasses.dataclass(eq=False)
class _Loop(IterativeSolver):
    """jaxopt iterates while `error`, here 0 or 1, exceeds `tol`. The stepper says when it is done."""

    stepper: Stepper
    unstack: Callable[[list[Array]], Iterate]
    maxiter: int = 2**31 - 1
    tol: float = 0.5
    implicit_diff: bool = False  # jaxopt's has no forward mode: see `implicit`
    jit: bool = True
    unroll: bool = False
    verbose: bool = False

    def init_state(self, stacks: list[Array], limit: Array) -> _Progress:
        return _Progress(None)

    def update(self, stacks: list[Array], state: _Progress, limit: Array) -> OptStep:
        # jaxopt calls this once before its loop. Stepping there would compile the step twice.
        if state.error is not None:
            stacks = stored(stacked(self.stepper.step(self.unstack(stacks)))[0])
        return OptStep(stacks, _Progress(self.unstack(stacks).unfinished(limit).astype(float)))


def converge(stepper: Stepper, iterate: Iterate, limit: Array) -> Iterate:
    """Step until solved or out of steps. The caller must look at `done`."""
    stacks, unstack = stacked(iterate)
    return unstack(_Loop(stepper, unstack).run(stacks, limit).params)
