"""Least squares within bounds, as an optax optimiser.

Gradient descent alone needs thousands of steps on the long valleys that kinetic rates make. So the
gradient is scaled by the damped Gauss–Newton matrix (Levenberg–Marquardt), from exact derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxnet._checks import epsilon

_REACH = 2.0  # the longest step in a free coordinate: a factor of e² on a positive parameter


class Point(NamedTuple):
    """Free coordinates, and there χ², half its gradient, and the Gauss–Newton matrix."""

    x: Array
    chi2: Array
    gradient: Array
    curvature: Array


class Descent(NamedTuple):
    best: Point
    trial: Array
    damping: Array
    steps: Array
    converged: Array
    stalls: Array


def _scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    def update(gradient: Any, state: Any, params: Any = None, **extra: Array) -> tuple[Array, Any]:
        curvature, free = extra["curvature"], extra["free"]
        # Coordinates are logarithms or in units of the start, so one damping suits them all.
        diagonal = jnp.diag(curvature) * 0.01 + 1e-4 * jnp.mean(jnp.diag(curvature))
        ridge = extra["damping"] * diagonal + epsilon() * jnp.diag(curvature) + epsilon() ** 2
        system = jnp.where(free[:, None] & free[None], curvature, 0) + jnp.diag(jnp.where(free, ridge, 1))
        step = jnp.linalg.solve(system, jnp.where(free, gradient, 0))
        return jnp.clip(step, -_REACH * extra["reach"], _REACH * extra["reach"]), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)  # type: ignore[arg-type]


_OPTIMISER = optax.chain(_scale_by_curvature(), optax.scale(-1.0))


def minimise(
    residuals: Callable[[Array], Array],
    start: Array,
    box: tuple[Array, Array],
    held: Array,
    linear: Array,
    max_steps: Array,
    negligible: Array,
    near: Array,
) -> Descent:
    """Descend from `start` within `box`, leaving the coordinates marked `held` where they are.

    A change in χ² below `negligible` counts as none. With `near`, the start is close to the minimum
    and only χ² is wanted, so steps are bolder and end sooner.
    """

    def measure(x: Array) -> Point:
        jacobian, r = jax.jacfwd(lambda y: (residuals(y),) * 2, has_aux=True)(x)
        point = Point(x, r @ r, r @ jacobian, jacobian.T @ jacobian)
        return point._replace(
            chi2=jnp.where(jnp.isfinite(point.chi2 + point.curvature.sum()), point.chi2, jnp.inf)
        )

    def step(descent: Descent) -> Descent:
        old, new = descent.best, measure(descent.trial)
        better, gain, move = new.chi2 < old.chi2, old.chi2 - new.chi2, new.x - old.x
        promised = -move @ (2 * old.gradient + old.curvature @ move)
        factor = jnp.where(gain > 0.5 * promised, 0.1, jnp.where(gain > 0.1 * promised, 0.7, 2))
        damping = jnp.where(better, descent.damping * factor, jnp.maximum(8 * descent.damping, 1e-4))
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old)

        blocked = (best.x <= box[0]) & (best.gradient > 0) | (best.x >= box[1]) & (best.gradient < 0)
        extra = {"curvature": best.curvature, "free": ~held & ~blocked}
        reach = jnp.where(linear, 5 + jnp.abs(best.x), 1)
        update = functools.partial(
            _OPTIMISER.update, best.gradient, _OPTIMISER.init(best.x), **extra, reach=reach
        )
        change, undamped = jax.vmap(lambda d: update(damping=d)[0])(jnp.stack([damping, 0 * damping]))
        trial = optax.projections.projection_box(optax.apply_updates(best.x, change), *box)

        # Converged when steps no longer change χ² by a part that matters, or cannot move at all.
        small = (1e-7 if epsilon() < 1e-10 else 1e-4) * best.chi2 + epsilon() ** 1.5 + negligible
        stalls = jnp.where((jnp.abs(gain) <= small) & (promised <= 10 * small), descent.stalls + 1, 0)
        still = jnp.max(jnp.abs(trial - best.x)) < 30 * epsilon() ** 0.75
        # So it is if even an undamped step promises no more.
        inside = jnp.all(jnp.abs(undamped) < _REACH * reach)
        level = inside & (-undamped @ best.gradient <= jnp.where(near, 1, 1e-6) * small)
        converged = jnp.isfinite(best.chi2) & ((stalls >= 3) | still | level)
        return Descent(best, trial, jnp.maximum(damping, 1e-12), descent.steps + 1, converged, stalls)

    def unfinished(descent: Descent) -> Array:
        alive = (descent.steps == 0) | jnp.isfinite(descent.best.chi2)
        return alive & ~descent.converged & (descent.steps < max_steps)

    zero, count = jnp.zeros((), jnp.int32), len(start)
    nowhere = Point(start, jnp.full((), jnp.inf, float), jnp.zeros(count), jnp.zeros((count, count)))
    return jax.lax.while_loop(
        unfinished,
        step,
        Descent(nowhere, start, jnp.where(near, 0.01, 10.0).astype(float), zero, jnp.array(False), zero),
    )
