"""The damped Newton step: from a matrix and an imbalance to a move of the junction densities."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision
from jaxnet._meanfield.linear import Matrix, solve_roughly

_GOLDEN = 0.6180339887  # multiples of it fill the unit interval evenly, and never repeat


@dataclasses.dataclass(frozen=True)
class Newton:
    """Every step is accepted: line searches were slower. Damping is local instead."""

    longest: float = 0.5
    """The most that a junction's density moves at once. Longer steps cross too many phase lines."""
    damping: float = 0.1
    """A junction's diagonal gains this times its own imbalance, so only unsettled parts are held back."""
    floor: float = 0.1
    """It also gains this share of its allowance, which keeps a junction that nothing holds in place."""
    signed: float | None = None
    """A negative diagonal counts as 0, unless it is this many times that gain, and so is meant."""
    roughest: float = 1e-2
    """The linear solve's tolerance while progress is slow, and the phases may still change."""
    finest: tuple[float, float] = (3e-6, 4e-3)
    """Its least tolerance, in float64 and float32: one more Newton step is cheaper than more digits."""
    cycling: int = 30
    """Steps in one stage after which the iteration may be in a cycle."""
    long_cycling: int = 600
    """Steps in all after which it may be in one that spans stages. Large networks need half as many."""
    jitter: float = 0.6
    """From then on steps are shortened irregularly, by up to this share, which breaks it."""

    def move(self, matrix: Matrix, residual: Array, size: Array, allowance: Array, progress: Array) -> Array:
        """`size` measures each junction's imbalance, which the last step multiplied by `progress`.

        The smaller that factor, the nearer the equations are to linear, and the more a precise solve pays
        (Eisenstat and Walker 1996).
        """
        shift = self.damping * size + self.floor * allowance
        diagonal = jnp.maximum(matrix.diagonal, 0) + shift
        if self.signed is not None:
            diagonal = jnp.where(matrix.diagonal < -self.signed * shift, matrix.diagonal, diagonal)
        shifted = matrix._replace(diagonal=diagonal)
        tolerance = jnp.clip(progress**2, by_precision(*self.finest), self.roughest)
        return solve_roughly(shifted, residual, jnp.where(progress > 0, tolerance, self.roughest))

    def limited(self, move: Array, steps: Array, steps_in_stage: Array) -> Array:
        shorter = 1 - self.jitter * (steps.astype(float) * _GOLDEN % 1)
        suspect = (steps_in_stage > self.cycling) | (steps > self.long_cycling)
        return jnp.clip(move, -self.longest, self.longest) * jnp.where(suspect, shorter, 1)
