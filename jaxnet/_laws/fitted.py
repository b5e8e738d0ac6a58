"""The fitted part of the finite laws: small perceptrons, whose weights `experiments.finite.fit` writes.

Every input is squashed into a bounded range, so every output stays bounded however far the rates go. The laws
multiply the outputs by factors that vanish in each exact limit.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._compiled import stored, times
from jaxnet._laws.branches import inverse

Weights = dict[str, list[PyTree]]
"""For each perceptron, a matrix for each layer, with the bias in its first column."""

SLOWEST = 1e-5  # ratios of rates are smoothed below this, which is far under the fitted range
FILE = Path(__file__).with_suffix(".json")


def load() -> Weights:
    return {name: list(map(np.array, layers)) for name, layers in json.loads(FILE.read_bytes()).items()}


FITTED = load()


@jax.custom_jvp
def squash(x: Array) -> Array:
    """Like tanh, and cheaper."""
    return x * jax.lax.rsqrt(1 + x * x)


squash.defjvps(lambda change, _, x: change * jax.lax.rsqrt(1 + x * x) ** 3)


def share(x: Array, half: Array | float) -> Array:
    """From 0 at 0, through ½ at `half`, toward 1."""
    return x * inverse(x + half)


def centred(x: Array, half: Array | float) -> Array:
    return 2 * share(x, half) - 1


def step(x: Array, low: float, high: float) -> Array:
    """From 0 to 1 between these, with two continuous derivatives."""
    t = jnp.clip((x - low) * (1 / (high - low)), 0, 1)
    return t * t * t * (10 + t * (6 * t - 15))


def summed(ends: Array) -> Array:
    return ends[:1] + ends[1:]


def perceptron(layers: Sequence[np.ndarray], inputs: Sequence[Array]) -> Array:
    """Outputs along a new first axis. Inputs that are left out at the end count as 0."""
    x = jnp.stack(jnp.broadcast_arrays(*inputs))
    for depth, layer in enumerate(layers):
        x, bias = stored(squash(x) if depth else x), jnp.asarray(layer[:, 0], x.dtype)
        x = times(layer[:, 1 : len(x) + 1], x) + bias.reshape(-1, *(1,) * (x.ndim - 1))
    return x
