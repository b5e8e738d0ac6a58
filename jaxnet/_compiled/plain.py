"""`compiled` and `staged` on `jax.jit` and JAX's public interface alone. `functions` says what each does."""

import functools
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxnet._checks import is_traced
from jaxnet._compiled.executable import always, jit

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(rule: Callable[..., PyTree], result: PyTree, arguments: tuple[PyTree, ...]) -> PyTree:
    """Should JAX drop the rule and differentiate this, the root of zero makes that NaN, and not 0."""
    varying = [
        jnp.sum(v) for v in jax.tree.leaves(arguments) if jnp.issubdtype(jnp.result_type(v), jnp.floating)
    ]
    return result + jnp.sqrt(0 * jnp.nan_to_num(sum(varying), posinf=0, neginf=0))


@_with_rule.defjvp
def _with_rule_jvp(rule: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    change = rule(lambda function: jax.jvp(function, primals[1], tangents[1])[1], *primals[1])
    return _with_rule(rule, *primals), change


class Jitted(Generic[T]):
    def __init__(self, function: Callable[..., T], varying: int) -> None:
        self.inline, self.varying = function, varying
        self._change: Callable[..., T] | None = None
        self._linear: Callable[..., T] | None = None
        self._jitted = jit(static_argnums=0)(lambda constants, *given: function(*given, **dict(constants)))

    def _held(self, arguments: tuple[Array, ...]) -> tuple[Array, ...]:
        return (*arguments[: self.varying], *jax.lax.stop_gradient(arguments[self.varying :]))

    def __call__(self, *arguments: Array, **constants: Hashable) -> T:
        if (linear := self._linear) is None:
            return self._jitted(tuple(constants.items()), *self._held(arguments))
        given, *where = self._held(arguments)
        flat, unflat = ravel_pytree(given)  # JAX transposes a solve only in all of its right side at once

        def solver(backward: bool) -> Callable[..., PyTree]:
            held, how = jax.lax.stop_gradient(where), (("backward", backward),)
            return lambda _, b: ravel_pytree(self._jitted(how, unflat(b), *held))[0]

        def matrix(x: PyTree) -> PyTree:
            return -ravel_pytree(linear(unflat(x), *where, False))[0]

        return unflat(jax.lax.custom_linear_solve(matrix, flat, solver(False), solver(True)))

    def is_new(self, *arguments: PyTree) -> bool:
        return False

    def blank(self, *arguments: PyTree, **constants: Hashable) -> T:
        shapes = jax.eval_shape(functools.partial(self, **constants), *arguments)
        return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), shapes)

    def with_value(self, result: T, *arguments: PyTree, **constants: Hashable) -> T:
        if not is_traced(arguments[: self.varying]):
            return result
        if self._change is None:
            return self(*arguments, **constants)
        rule = functools.partial(self._change, **constants)
        return _with_rule(rule, jax.lax.stop_gradient(result), self._held(arguments))

    def defines_change(self, rule: Callable[..., T]) -> Callable[..., T]:
        self._change = rule
        return rule

    def inverts(self, linear: Callable[..., T]) -> Callable[..., T]:
        self._linear = linear
        return linear


def compiled(title: str, varying: int = 0, **_: object) -> Callable[[Callable[..., T]], Jitted[T]]:
    return lambda function: Jitted(function, varying)


composed = looping = compiled


@jax.disable_jit(False)
def staged(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    return always(jax.jit(lambda *arrays: function(*arrays)).lower(*examples).compile())
