"""Runs a stepper through jaxopt. This is the only module that imports it, and only when compiling."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

from jax import Array
from jaxtyping import PyTree

from jaxnet._compiled import stacked, stored

Iterate = TypeVar("Iterate", bound="Unfinished")


@runtime_checkable
class Unfinished(Protocol):
    def unfinished(self, limit: Array) -> Array: ...


class _Progress(NamedTuple):
    error: Array | None


def converge(step: Callable[[Iterate], Iterate], iterate: Iterate, limit: Array) -> Iterate:
    """Step until solved or out of steps. The caller must look at `done`."""
    with warnings.catch_warnings():  # it takes most of a second to import
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        from jaxopt.base import IterativeSolver, OptStep

    first, unstack = stacked(iterate)

    class Loop(IterativeSolver):
        """jaxopt iterates while `error`, here 0 or 1, exceeds `tol`. The iterate says when it is done."""

        maxiter, tol, jit, unroll, verbose = 2**31 - 1, 0.5, True, False, False
        implicit_diff = False  # jaxopt's has no forward mode: see `implicit`

        def init_state(self, stacks: list[Array], limit: Array) -> _Progress:
            return _Progress(None)

        def update(self, stacks: list[Array], state: _Progress, limit: Array) -> PyTree:
            # jaxopt calls this once before its loop. Stepping there would compile the step twice.
            if state.error is not None:
                stacks = stored(stacked(step(unstack(stacks)))[0])
            return OptStep(stacks, _Progress(unstack(stacks).unfinished(limit).astype(float)))

    return unstack(Loop().run(first, limit).params)
