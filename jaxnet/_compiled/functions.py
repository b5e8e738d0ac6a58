"""`compiled` and its kin, which stand where `jax.jit` would around an expensive function."""

import functools
import json
import operator
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
from jaxtyping import PyTree

from jaxnet._checks import float_type, is_traced
from jaxnet._compiled import trees
from jaxnet._compiled.executable import Kinds, Runner, abstract, kind_of
from jaxnet._compiled.masks import Mask, chosen, merged, others
from jaxnet._compiled.operation import call, call_p
from jaxnet._compiled.program import Arrays, Program, along, is_real, zeros
from jaxnet._compiled.staging import staged
from jaxnet._types import Values

T = TypeVar("T")
Test = Callable[..., bool] | None


class _Instance(Program):
    """A function at one size of input. It follows the function's own rules for derivatives, if any."""

    def __init__(
        self,
        owner: "Compiled[PyTree]",
        arguments: tuple[PyTree, ...],
        constants: dict[str, Hashable],
    ) -> None:
        leaves, self._tree = jax.tree.flatten(arguments)
        self._owner, self._constants, kinds = owner, constants, tuple(map(kind_of, leaves))
        try:
            name = json.dumps(
                [owner.inline.__module__, owner.inline.__name__, trees.outline(arguments), constants]
            )
        except TypeError:
            name = None
        self.fits_one_kernel = bool(owner.one_kernel and owner.one_kernel(*arguments))
        self.waits = owner.waits
        count = len(jax.tree.leaves(arguments[: owner.varying]))
        varying = tuple(k < count and is_real(kind) for k, kind in enumerate(kinds))
        super().__init__(
            self._on_arrays(functools.partial(owner.inline, **constants)), kinds, name, owner.title, varying
        )

    def _on_arrays(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda *arrays: function(*jax.tree.unflatten(self._tree, arrays))

    def tangent(self, operands: Arrays, varied: Mask, changes: Arrays, results: Kinds) -> Arrays:
        if self._owner.change is None:
            return super().tangent(operands, varied, changes, results)

        def change_of(function: Callable[..., PyTree]) -> PyTree:
            return along(self._on_arrays(function), operands, varied, changes)

        rule = functools.partial(self._owner.change, change_of, **self._constants)
        return jax.tree.leaves(self._on_arrays(rule)(*operands))

    def transpose(self, linear: Mask, given: Arrays, weighted: Mask, weights: Arrays) -> Arrays:
        if self._owner.transposed is None:
            return super().transpose(linear, given, weighted, weights)
        _, *rest = jax.tree.unflatten(self._tree, merged(linear, zeros(chosen(self.kinds, linear)), given))
        weights = merged(weighted, weights, zeros(others(self.results(), weighted)))
        found = self._owner.transposed(jax.tree.unflatten(self.structure, weights), *rest, **self._constants)
        return [leaf for leaf, wanted in zip(jax.tree.leaves(found), linear, strict=False) if wanted]


class _Composed(_Instance):
    def _load(self) -> bool:
        return False

    def _compile(self) -> Runner:
        return staged(self.flat, *abstract(self.kinds))


class _Looping(_Composed):
    def _compile(self) -> Runner:
        return self.flat


class Compiled(Generic[T]):
    """Positional arguments are pytrees of arrays, and keywords are constants: numbers or text.

    Only the first `varying` arguments have derivatives. The result is made of tuples, named tuples and
    dictionaries, so that its structure can be kept on disk.
    """

    def __init__(
        self,
        function: Callable[..., T],
        title: str,
        varying: int,
        kind: type[_Instance],
        one_kernel: Test = None,
        waits: bool = False,
    ) -> None:
        self.inline, self.title, self.varying, self._kind = function, title, varying, kind
        self.one_kernel, self.waits = one_kernel, waits
        self.change: Callable[..., PyTree] | None = None
        self.transposed: Callable[..., PyTree] | None = None
        self._programs: dict[Hashable, _Instance] = {}

    def _program(
        self, arguments: tuple[PyTree, ...], constants: dict[str, Hashable]
    ) -> tuple[_Instance, list[Values]]:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(map(kind_of, leaves)), tuple(constants.items()), float_type()
        if key not in self._programs:
            self._programs[key] = self._kind(self, arguments, constants)
        return self._programs[key], leaves

    def __call__(self, *arguments: PyTree, **constants: Hashable) -> T:
        program, leaves = self._program(arguments, constants)
        results = call(program, *leaves)
        if program.structure is None:
            program.results()
        return jax.tree.unflatten(program.structure, results)

    def is_new(self, *arguments: PyTree) -> bool:
        """Whether it has yet to be traced or loaded for such arguments."""
        return self._program(arguments, {})[0].structure is None

    def prepare(self, *arguments: PyTree) -> None:
        """Loads or compiles it for such arguments."""
        self._program(arguments, {})[0].runner()

    def blank(self, *arguments: PyTree, **constants: Hashable) -> T:
        """Zeros in the shape of the result."""
        program, _ = self._program(arguments, constants)
        leaves = zeros(program.results())
        return jax.tree.unflatten(program.structure, leaves)

    def with_value(self, result: T, *arguments: PyTree, **constants: Hashable) -> T:
        """`result`, which the function is known to give for these arguments, with its derivatives."""
        if not is_traced(arguments[: self.varying]):
            return result
        (program, leaves), (known, structure) = self._program(arguments, constants), jax.tree.flatten(result)
        return jax.tree.unflatten(structure, call_p.bind(*known, *leaves, program=program, known=len(known)))

    def defines_change(self, rule: Callable[..., T]) -> Callable[..., T]:
        """`rule(change_of, *arguments)` is the result's change, if `change_of(f)` is that of f."""
        self.change = rule
        return rule

    def inverts(self, linear: Callable[..., T]) -> Callable[..., T]:
        """For a function `(b, *where, backward)` that gives the x with b + `linear(x, *where, backward)` = 0.

        With `backward`, both are transposed. All derivatives follow from that.
        """

        def change(change_of: Callable[..., T], given: T, *where: PyTree, backward: bool) -> T:
            found = self(given, *where, backward=backward)
            rest = change_of(lambda b, *at: jax.tree.map(operator.add, b, linear(found, *at, backward)))
            return self(rest, *where, backward=backward)

        self.change, self.transposed = change, lambda *given, backward: self(*given, backward=not backward)
        return linear


def compiled(
    title: str, varying: int = 0, one_kernel: Test = None, waits: bool = False
) -> Callable[[Callable[..., T]], Compiled[T]]:
    """Compile the function once for each size of input, whatever transformations it is called under.

    `one_kernel` says for which arguments to try the module of that name. A function `waits` if memory
    limits its speed on large arrays.
    """
    return lambda function: Compiled(function, title, varying, _Instance, one_kernel, waits)


def composed(title: str, varying: int = 0) -> Callable[[Callable[..., T]], Compiled[T]]:
    """For a function that calls compiled ones. Only what lies between those calls is compiled for it."""
    return lambda function: Compiled(function, title, varying, _Composed)


def looping(title: str, varying: int = 0) -> Callable[[Callable[..., T]], Compiled[T]]:
    """For a function that does nothing but call compiled ones, in a `repeat`."""
    return lambda function: Compiled(function, title, varying, _Looping)
