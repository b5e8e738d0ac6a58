"""A kymograph of a filament that is flooded or in its steady state, and the covariance of its motors."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _filament, _imaging, observables
from jaxnet._checks import guarded
from jaxnet._evolution.scheme import COURANT
from jaxnet._laboratory import fluctuations
from jaxnet._laboratory.experiments import Fitted, Intensities
from jaxnet._laboratory.fluctuations import CELLS, SETTLED, Walk
from jaxnet._laboratory.noise import Bins
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.result import Curve
from jaxnet._models.motor import Motor, present
from jaxnet._types import Numeric, Values

_SPEED_MARGIN = 16  # its speed may be this many times the first guess
BLOCKS = 16, 24  # in time and along the filament, at most
CROWDING = 0.5  # the power by which those in time crowd toward the start, where the filament fills
_REGION = 4  # blocks along each side
MOMENTS = 48  # times at which the model is evaluated, at most. Like the blocks, they crowd toward the start
_FINE = 96  # cells of the model, since more only cost steps
_WIDENED = 1.7  # cells make the finest fluctuations too large, so the amplitude that fits those is too small
_DENSITY = "density"


def block_of(row: Values, size: Numeric, count: int, power: float) -> Values:
    """Of `size` rows, in `count` blocks. A `power` below 1 makes the first ones smaller."""
    return (count * (row / size) ** power).astype(int)


def _groups(size: int, count: int, power: float = 1) -> np.ndarray:
    """Those blocks, numbered without the empty ones."""
    return np.unique(block_of(np.arange(size), size, count, power), return_inverse=True)[1]


def _between(times: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(times, moments, row) for row in np.eye(len(moments))], 1)


def steps_for(motor: Motor, speed: float, duration: Numeric, length: Numeric) -> Numeric:
    """Those of a `flooding`, at up to this speed."""
    crossed = speed * duration / np.maximum(length / _FINE / (motor.size or 1), motor.step)
    return crossed / COURANT / (1 - (motor.backstep or 0))


def flooding(
    motor: Motor, times: Values, *given: Any, x: Array, blur: Numeric, steps: int
) -> tuple[Array, Array]:
    """What is seen (time, x), and the densities of the `fluctuations`. `given` are the concentration, the
    length and the volume."""
    how = {"start": 0.0, "cells": _FINE, "max_steps": steps + len(times), "swift": True}
    film, step = _filament.flooded(motor, times, *given, **how)
    seen = _filament.seen_along(film, x, given[1], step, blur)
    return seen, jnp.c_[film.profiles(CELLS)[:, 0], film.junction_density[:, 1]]


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Kymograph(Intensities):
    """Pixels are (time, place). `rows` lists those that a table had, and is None for an image.

    The filament is empty at time 0, unless it is `steady`.
    """

    times: np.ndarray
    moments: np.ndarray
    blocks: Bins
    rows: np.ndarray | None
    steady: bool = False

    kind = "kymograph"
    rates = ("speed", "attachment", "detachment", "end")
    needs_step: ClassVar = True
    is_picture: ClassVar = True

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        errors: np.ndarray | None,
        times: np.ndarray,
        **more: Any,
    ) -> "Kymograph":
        from scipy import sparse

        when, where = _groups(len(times), BLOCKS[0], CROWDING)[:, None], _groups(values.shape[1], BLOCKS[1])
        blocks = Bins.of(
            values, errors, when * BLOCKS[1] + where, when // _REGION * BLOCKS[1] + where // _REGION
        )
        chosen = np.unique(np.rint((len(times) - 1) * np.linspace(0, 1, MOMENTS) ** 2).astype(int))
        moments = times[:1] if more.get("steady") else times if len(times) <= MOMENTS else times[chosen]
        pixels = sparse.kron(sparse.csr_array(_between(times, moments)), sparse.eye_array(values.shape[1]))
        observed = {"intensity": blocks.rough(sparse.csr_array(blocks.mean @ pixels))}
        return cls(observed=observed, times=times, moments=moments, blocks=blocks, **more)

    def default_rates(self, motor: Motor) -> list[str]:
        """A steady state has no clock."""
        return [name for name in self.rates if name != "speed" or not self.steady]

    def guesses(self, motor: Motor) -> dict[str, float]:
        present(motor, *["speed"] * self.steady)
        values, duration = self.observed["intensity"].values, self.times[-1]
        speed = 3 * self.length / duration if motor.speed is None else motor.speed
        hop, spacing = speed / motor.step, float(np.median(np.diff(self.places)))
        mean = np.ma.masked_invalid(self.blocks.values).mean(0)
        return {
            "speed": speed,
            "attachment": 0.3 / duration / self.nanomolar,
            "detachment": 1 / duration,
            "end": 0.05 * hop,
            "entry": 0.01 * hop / self.nanomolar,
            "scale": float(np.ptp(values)),
            "background": float(np.quantile(values, 0.05)),
            "plus_end": self.sign
            * self.places[np.argmax((mean - mean.min() > np.ptp(mean) / 2).filled(False))],
            "blur": self.blur or spacing,
        }

    @guarded
    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
        if self.steady:
            filled = observables.occupancy(motor, self.nanomolar, self.length, volume=self.volume)
            seen = _imaging.along_line(filled, self.from_minus_end(optics), self.length, optics["blur"])
            sampled = np.r_[(np.arange(CELLS) + 0.5) / CELLS * len(filled), -1].astype(int)
            return {"intensity": seen, _DENSITY: filled[sampled]}
        steps = int(steps_for(motor, _SPEED_MARGIN * guesses["speed"], self.times[-1], self.length))
        given = self.moments, self.nanomolar, self.length, self.volume
        seen, density = flooding(
            motor, *given, x=self.from_minus_end(optics), blur=optics["blur"], steps=steps
        )
        return {"intensity": seen.ravel(), _DENSITY: density.ravel()}

    def _in_frames(self, signal: np.ndarray) -> np.ndarray:
        return _between(self.times, self.moments) @ signal.reshape(len(self.moments), -1)

    def _image(self, fitted: Fitted) -> np.ndarray:
        return fitted.in_counts(self._in_frames(fitted.signals["intensity"]))

    def _fluctuations(self, fitted: Fitted) -> np.ndarray:
        """The blocks' covariance in the linear noise approximation, from frame to frame."""
        optics, mean = fitted.optics, self.blocks.mean.tocsc()
        light = fluctuations.light(np.asarray(self.from_minus_end(optics)), optics["blur"], self.length)
        density, count = self._in_frames(fitted.signals[_DENSITY]), mean.shape[0]
        own, shared, total = (
            np.zeros((CELLS + 1,) * 2),
            np.zeros((CELLS + 1, count)),
            np.zeros((count, count)),
        )
        for k, time in enumerate(np.diff(self.times, prepend=-SETTLED * self.steady)):
            walk = Walk.at(density[max(k - 1, 0) : k + 1].mean(0), fitted.motor, self.nanomolar, self.length)
            own, shared = np.asarray((passage := walk.over(time)).of(own)), np.asarray(passage.kept) @ shared
            frame = mean[:, k * len(light) : (k + 1) * len(light)]
            seen = (frame @ light)[blocks := np.unique(frame.indices)]
            total[blocks] += seen @ shared
            shared[:, blocks] += own @ seen.T
            total[:, blocks] += (seen @ shared).T
        return total

    def refined(self, fitted: Fitted) -> dict[str, Observation]:
        rough = self.observed["intensity"]
        changes = rough.design @ fitted.slopes["intensity"]
        return {
            "intensity": self.blocks.refined(
                rough, self._image(fitted), changes, self._fluctuations(fitted), widened=_WIDENED
            )
        }

    def curves(self, fitted: Fitted) -> Iterator[Curve]:
        (values, errors, *_), model, x = self.blocks, self._image(fitted), self.sign * self.places
        if self.rows is None:
            flip = slice(None, None, self.sign)
            yield Curve.picture(
                self.name, "time (s)", self.x_label, x[flip], self.times, values[:, flip], model[:, flip]
            )
        else:
            place = np.stack(np.meshgrid(x, self.times), -1).reshape(-1, 2)[self.rows]
            columns = (None if v is None else v.ravel()[self.rows] for v in (values, errors, model))
            yield Curve(self.name, "intensity", self.x_label, place, *columns)  # type: ignore[arg-type]

    def content(self) -> str:
        return f"intensity at {len(self.times)} times and {len(self.places)} places"
