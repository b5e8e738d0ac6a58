"""The hidden Markov model of a motor that walks, and in a second state pauses or walks back.

It may switch at any moment, so a frame's step depends on the share of that frame which it spent walking. That
share has a known law. The error of localisation ties each step to the next, so the filter
also carries how far the motor is from where it was last seen: one Gaussian for each state.

Lengths are in µm, and times in frames.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnet._compiled import compiled, horner, stored

_BINS = 5  # of the share. What they leave unresolved joins the variance of a step
_SHARES = (np.arange(_BINS) + 0.5) / _BINS
_FASTEST = 10.0  # switches in a frame. No film could tell more, and the series below hold so far
_SERIES = 1 / np.cumprod([1.0, *range(1, 12)])  # 1/k!
_STRAY = 1e-4, 1.0  # the chance that a tracker has jumped to another spot, and the variance of such a jump
_SHARPEST = 1e-3  # the least error of localisation, for simulated tracks that have none
_LONGEST_STRIDE = (
    0.032  # µm, dynein's. Dispersion beyond what such strides make has other causes, and no skew
)
_MOST_SKEW, _STRAIGHT = 0.7, 3.0  # that of two strides; and the errors beyond which a tail is bent no further
ROWS, COLUMNS = 64, 64  # of a sheet of steps, so that one program serves any number of them


class Gait(NamedTuple):
    """In the second state a motor goes `back`, or stands still. Walking adds `dispersion` to its variance."""

    speed: Array | float
    stop: Array | float
    go: Array | float
    back: Array | float
    localisation: Array | float
    dispersion: Array | float


class Outcomes(NamedTuple):
    """What can happen in a frame: its `chance` (first state, outcome, last state), and the step's moments.

    The first outcome has no switch, and the last is a stray spot.
    """

    chance: Array
    mean: Array
    variance: Array
    third: Array  # cumulant, which the count of strides has, as Poisson's law does

    @classmethod
    def of(cls, gait: Gait) -> "Outcomes":
        speed, stop, go, back, _, dispersion = map(jnp.asarray, gait)
        stop, go = (rate * jnp.minimum(_FASTEST / (stop + go), 1) for rate in (stop, go))
        weight = jnp.exp(-stop * _SHARES - go * (1 - _SHARES)) / _BINS
        turns = stop * go * _SHARES * (1 - _SHARES)
        odd, even = (weight * horner([*(_SERIES[k:] * _SERIES[: len(_SERIES) - k])], turns) for k in (0, 1))
        switched = jnp.array(
            [[stop * go * _SHARES * even, stop * odd], [go * odd, stop * go * (1 - _SHARES) * even]]
        )
        stays = jnp.exp(-jnp.stack([stop, go]))
        switched *= (-jnp.expm1(-jnp.stack([stop, go])) / switched.sum((1, 2)))[:, None, None]
        chance = [jnp.diag(stays)[:, None], switched.swapaxes(1, 2), _STRAY[0] * jnp.eye(2)[:, None]]
        share = np.array([[1, *_SHARES, 1], [0, *_SHARES, 0]])
        within_bin = (speed + back) ** 2 / (12 * _BINS**2) * (share % 1 > 0)
        strayed = _STRAY[1] * (np.arange(share.shape[1]) > _BINS)[None]
        variance = dispersion * (share + back / speed * (1 - share)) + within_bin + strayed
        mean, stride = (
            speed * share - back * (1 - share),
            _LONGEST_STRIDE * jnp.tanh(dispersion / speed / _LONGEST_STRIDE),
        )
        return cls(jnp.concatenate(chance, 1), mean, variance, stride**2 * mean)


outcomes_of = compiled("the pauses")(Outcomes.of)


class Steps(NamedTuple):
    """From each frame to the next: whether a track `begins` there, and if so whether it has just `landed`;
    whether the spot is `seen` again; and how far it has `moved` since it last was."""

    begins: ArrayLike
    landed: ArrayLike
    seen: ArrayLike
    moved: ArrayLike


class Belief(NamedTuple):
    """Of each (state, column): its chance, and the moments of the motor's lead over its last spot."""

    chance: Array
    mean: Array
    variance: Array


def _density(z: Array, skew: Array) -> Array:
    """Up to a constant: that of a standard score which Cornish and Fisher's first term makes normal.

    Strides seldom fall far short. With a Gaussian's lower tail, 2% of the pauses would pass for such steps.
    """
    bend, root = jnp.clip(skew, -_MOST_SKEW, _MOST_SKEW) / 6, jax.lax.rsqrt(1 + (z / _STRAIGHT) ** 2)
    square = 2 * _STRAIGHT**2 * ((1 + (z / _STRAIGHT) ** 2) * root - 1)  # z², but straight in its tails
    return (1 - 2 * bend * z * root) * jnp.exp(-((z - bend * (square - 1)) ** 2) / 2)


def _updated(
    belief: Belief, step: Steps, gait: Gait, outcomes: Outcomes
) -> tuple[Belief, tuple[Array, Array]]:
    """Also the step's log-likelihood, and the chances of its (first state, last state)."""
    (begins, landed, seen, moved), noise = map(jnp.asarray, step), gait.localisation**2 + _SHARPEST**2
    # A motor lands walking, on average half a frame before it is seen.
    second = gait.stop / (gait.stop + gait.go) * jnp.where(landed, -jnp.expm1(-(gait.stop + gait.go) / 2), 1)
    fresh = jnp.stack([1 - second, second]), 0.0, noise
    chance, mean, variance = (
        jnp.where(begins[None], new, old) for new, old in zip(fresh, belief, strict=True)
    )
    mean, variance = (
        mean[:, None] + outcomes.mean[..., None],
        variance[:, None] + outcomes.variance[..., None],
    )
    seen, miss, sharpness = seen[None, None], moved[None, None] - mean, jax.lax.rsqrt(variance + noise)
    is_stray = (np.arange(len(mean[0])) > _BINS)[None, :, None]
    density = sharpness * _density(miss * sharpness, outcomes.third[..., None] * sharpness**3)
    weight = chance[:, None] * jnp.where(seen, density, ~is_stray)
    mean = jnp.where(seen, -miss * noise * sharpness**2, mean)
    variance = jnp.where(seen, variance * noise * sharpness**2, variance)
    moments = stored(jnp.stack(stored([weight + np.finfo(np.float32).eps ** 2, mean, variance + mean**2])))
    moments = jnp.concatenate([moments[:1], moments[:1] * moments[1:]])
    sums = sum(moments[:, :, k, None] * outcomes.chance[None, :, k, :, None] for k in range(len(mean[0])))
    joint, (chance, mean, square) = stored((sums[0], sums[:, 0] + sums[:, 1]))  # type: ignore[index]
    total, mean, square = chance[0] + chance[1], mean / chance, square / chance
    found = jnp.log(total), joint / total[None, None]
    return Belief(chance / total[None], mean, square - mean**2), found


def filtered(gait: Gait, belief: Belief, steps: Steps) -> tuple[Belief, tuple[Array, Array]]:
    """Down the rows of `steps`, in whose columns tracks follow one another."""
    outcomes = stored(Outcomes.of(gait))
    return jax.lax.scan(lambda own, step: _updated(own, step, gait, outcomes), belief, steps)


@compiled("the pauses")
def _scored(
    logs: Array, belief: Belief, slopes: Belief, steps: Steps
) -> tuple[tuple[Belief, tuple[Array, Array]], tuple[Belief, Array]]:
    """With the slopes in the logarithm of each number of the gait."""

    def along(
        change: Array, slope: Belief
    ) -> tuple[tuple[Belief, tuple[Array, Array]], tuple[Belief, Array]]:
        found, (belief_slope, (score, _)) = jax.jvp(
            lambda logs, belief: filtered(Gait(*jnp.exp(logs)), belief, steps),
            (logs, belief),
            (change, slope),
        )
        return found, (belief_slope, score)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(logs)), slopes)


class StepScores(NamedTuple):
    """For each step: its log-likelihood, that one's `slopes`, and the `joint` chances of its two states."""

    values: np.ndarray
    slopes: np.ndarray
    joint: np.ndarray


def scores(logs: np.ndarray, steps: Steps) -> StepScores:
    """For steps in one row, which are dealt out to columns of about equal length."""
    begins, number = np.asarray(steps.begins), np.arange(np.size(steps.begins))
    column = np.maximum.accumulate(number * begins) * COLUMNS // len(number)
    row = number - np.searchsorted(column, column)

    def laid_out(values: ArrayLike) -> np.ndarray:
        sheets = np.zeros((ROWS * (row.max() // ROWS + 1), COLUMNS), np.asarray(values).dtype)
        sheets[row, column] = values
        return sheets.reshape(-1, ROWS, COLUMNS)

    def each_sheet() -> Iterator[tuple[Array, Array, Array]]:
        belief, slopes = (Belief(*np.ones((3, *lead, 2, COLUMNS))) for lead in ((), logs.shape))
        for sheet in zip(*map(laid_out, steps), strict=True):
            (belief, (values, joint)), (slopes, score) = _scored(logs, belief, slopes, Steps(*sheet))
            yield values, score, joint

    values, slopes, joint = zip(*each_sheet(), strict=True)
    return StepScores(
        np.concatenate(values, dtype=float)[row, column],
        np.concatenate(slopes, 1, dtype=float)[:, row, column].T,
        np.concatenate(joint, dtype=float)[row, :, :, column],
    )


def smoothed(joint: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """The chance of the second state at the end of each step, given its whole track."""
    chances = joint.sum(1)
    for k in np.flatnonzero(~begins)[::-1]:
        chances[k - 1] = joint[k] @ (chances[k] / joint[k].sum(0))
    return chances[:, 1]
