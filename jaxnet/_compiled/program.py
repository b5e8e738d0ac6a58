"""An executable that knows its derivatives and its batches, which are programs in turn.

A program has one executable for its forward derivative and one for its reverse, whatever is differentiated
with respect to what: the changes and weights that a caller leaves out are filled with zeros.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._compiled.arrays import on_device
from jaxnet._compiled.executable import Executable, Kind, Kinds
from jaxnet._compiled.masks import Mask, chosen, merged, others
from jaxnet._compiled.operation import call
from jaxnet._resources import for_cpu
from jaxnet._types import Values

_MOST_LOOPED = 1000  # members of a batch, beyond which Python's loop costs more than compiling one

Arrays = Sequence[Any]


def is_real(kind: Kind) -> bool:
    return np.dtype(kind[1]).kind == "f"


def zeros(kinds: Sequence[Kind]) -> list[np.ndarray]:
    return [np.zeros(*kind) for kind in kinds]


def along(
    function: Callable[..., PyTree], operands: Arrays, varied: Mask, changes: Arrays
) -> Array | tuple[Array, ...]:
    """The change of `function`, for these `changes` of the operands that are `varied`."""
    rest = others(operands, varied)
    return jax.jvp(
        lambda *moved: function(*merged(varied, moved, rest)), chosen(operands, varied), list(changes)
    )[1]


class Program(Executable):
    """Derivatives are taken along the input that is `varying`. With none, the program is an iteration."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        kinds: Sequence[Kind],
        name: str | None,
        title: str,
        varying: Mask,
    ) -> None:
        super().__init__(function, kinds, name, title)
        self.varying = varying
        self._derived: dict[Hashable, Program] = {}

    def is_iteration(self) -> bool:
        return not any(self.varying)

    def derived(self, kind: Callable[..., "Program"], *how: Hashable) -> Any:
        if (kind, how) not in self._derived:
            name = self.name and f"{kind.__name__}{how} of {self.name}"
            self._derived[kind, how] = kind(self, name, *how)
            self._derived[kind, how].waits = self.waits
        return self._derived[kind, how]

    def lowered(self, platform: str | None, *arrays: Array) -> Arrays:
        """The result, as a part of a larger compiled function."""
        return self.traced(*arrays)

    def tangent(self, operands: Arrays, varied: Mask, changes: Arrays, results: Kinds) -> Arrays:
        """The changes of the real results, which are of these kinds."""
        return call(self.derived(_Tangent, varied, results), *operands, *changes)

    def transpose(self, linear: Mask, given: Arrays, weighted: Mask, weights: Arrays) -> Arrays:
        """The gradient along the `linear` input, of the sum of some results with these weights."""
        return call(self.derived(_Transpose, linear, weighted), *given, *weights)

    def batch(self, mapped: Mask, size: int) -> "Program":
        return self.derived(_Batch, mapped, size)


class _Tangent(Program):
    """Takes the input of `parent`, and then the changes of its `varied` arrays."""

    def __init__(self, parent: Program, name: str | None, varied: Mask, results: Kinds) -> None:
        self.parent, self.varied, count = parent, varied, len(parent.kinds)

        def real_results(*arrays: Array) -> tuple[Array, ...]:
            return tuple(result for result in parent.traced(*arrays) if result.dtype.kind == "f")

        super().__init__(
            lambda *arrays: along(real_results, arrays[:count], varied, arrays[count:]),
            [*parent.kinds, *chosen(parent.kinds, varied)],
            name,
            f"a derivative of {parent.title}",
            parent.varying + (True,) * sum(varied),
        )
        self._results = results

    def whole(self) -> "_Tangent":
        return self.parent.derived(_Tangent, self.parent.varying, self._results)

    def run(self, *arrays: Values) -> Arrays:
        if (whole := self.whole()) is self:
            return super().run(*arrays)
        count, given = len(self.parent.kinds), chosen(self.varied, whole.varied)
        changes = merged(given, arrays[count:], zeros(others(whole.kinds[count:], given)))
        return whole.run(*arrays[:count], *changes)


class _Transpose(Program):
    """Takes the input of `parent` that is not `linear`, and then the weights of its `weighted` results."""

    def __init__(self, parent: Program, name: str | None, linear: Mask, weighted: Mask) -> None:
        self.parent, self.linear, self.weighted, count = parent, linear, weighted, linear.count(False)

        def function(*arrays: Array) -> tuple[Array, ...]:
            def results(*moved: Array) -> list[Array]:
                return chosen(parent.traced(*merged(linear, moved, arrays[:count])), weighted)

            origin = (jnp.zeros(*kind) for kind in chosen(parent.kinds, linear))
            return jax.linear_transpose(results, *origin)(list(arrays[count:]))

        kinds = [*others(parent.kinds, linear), *chosen(parent.results(), weighted)]
        varying = (*others(parent.varying, linear), *[True] * sum(weighted))
        super().__init__(function, kinds, name, parent.title, varying)
        self._results = tuple(chosen(parent.kinds, linear))

    def run(self, *arrays: Values) -> Arrays:
        parent, weighted = self.parent, self.weighted
        if not isinstance(parent, _Tangent) or any(self.linear[: len(parent.varied)]):
            return super().run(*arrays)
        count, tangent = len(parent.varied), parent.whole()
        linear = (False,) * count + (True,) * sum(tangent.varied)
        if (whole := tangent.derived(_Transpose, linear, (True,) * len(weighted))) is self:
            return super().run(*arrays)
        weights = merged(
            weighted, arrays[self.linear.count(False) :], zeros(others(parent.results(), weighted))
        )
        gradient = chosen(whole.run(*arrays[:count], *weights), chosen(parent.varied, tangent.varied))
        return chosen(gradient, self.linear[count:])


class _Batch(Program):
    """On a CPU it runs one `member` after another: together, each would wait for the slowest."""

    def __init__(self, member: Program, name: str | None, mapped: Mask, size: int) -> None:
        self.member, self.mapped, self.size = member, mapped, size
        kinds = [
            ((size, *shape) if m else shape, t) for m, (shape, t) in zip(mapped, member.kinds, strict=True)
        ]
        together = self._vmap(lambda *arrays: tuple(member.traced(*arrays)), self._axes(mapped))
        super().__init__(together, kinds, name, member.title, member.varying)

    @staticmethod
    def _axes(mapped: Sequence[bool]) -> list[int | None]:
        return [0 if m else None for m in mapped]

    def _vmap(
        self,
        function: Callable[..., PyTree],
        axes: PyTree[int | None],
    ) -> Callable[..., PyTree]:
        return jax.vmap(function, axes, axis_size=self.size)

    def results(self) -> Kinds:
        return tuple(((self.size, *shape), dtype) for shape, dtype in self.member.results())

    def run(self, *arrays: Values) -> Arrays:
        looped = self.size > 0 and (self.is_iteration() or self.size <= _MOST_LOOPED)
        if not for_cpu() or not looped:
            return super().run(*arrays)
        columns, shared = [np.asarray(a) for a in chosen(arrays, self.mapped)], others(arrays, self.mapped)
        found: list[np.ndarray] = []
        for k in range(self.size):
            row = self.member.run(*merged(self.mapped, [column[k] for column in columns], shared))
            found = found or [np.empty((self.size, *value.shape), value.dtype) for value in row]
            for column, value in zip(found, row, strict=True):
                column[k] = value
        return list(map(on_device, found))

    def lowered(self, platform: str | None, *arrays: Array) -> Arrays:
        if platform != "cpu" or not self.is_iteration():
            return self.traced(*arrays)
        shared = others(arrays, self.mapped)
        return jax.lax.map(
            lambda row: self.member.lowered(platform, *merged(self.mapped, row, shared)),
            chosen(arrays, self.mapped),
        )

    def tangent(self, operands: Arrays, varied: Mask, changes: Arrays, results: Kinds) -> Arrays:
        one, axes = tuple((shape[1:], dtype) for shape, dtype in results), self._axes(self.mapped)
        each = self._vmap(lambda o, c: self.member.tangent(o, varied, c, one), (axes, chosen(axes, varied)))
        return each(list(operands), list(changes))

    def transpose(self, linear: Mask, given: Arrays, weighted: Mask, weights: Arrays) -> Arrays:
        axes = others(self._axes(self.mapped), linear), 0
        found = self._vmap(lambda g, w: self.member.transpose(linear, g, weighted, w), axes)(
            list(given), weights
        )
        return [g if m else g.sum(0) for g, m in zip(found, chosen(self.mapped, linear), strict=True)]
