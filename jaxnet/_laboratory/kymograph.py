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
from jaxnet._laboratory.experiments import Fitted, Intensities
from jaxnet._laboratory.noise import Bins
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.result import Curve
from jaxnet._models.motor import Motor, present
from jaxnet._process.transitions import Transitions, rates_once_bound
from jaxnet._types import Numeric

_SPEED_MARGIN = 16  # its speed may be this many times the first guess
_BLOCKS = 16, 24  # in time and along the filament, at most
_REGION = 4  # blocks along each side
_MOMENTS = 48  # times at which the model is evaluated, at most. Like the blocks, they crowd toward the start
_FINE, _CELLS = 96, 48  # cells of the model, since more only cost steps; and of its fluctuations
_WIDENED = 1.7  # cells make the finest fluctuations too large, so the amplitude that fits those is too small
_SETTLED = 1e4  # seconds, in which any fluctuation has reached its steady size
_DENSITY = "density"


def _groups(size: int, count: int, power: float = 1) -> np.ndarray:
    """Each of `size` rows' group, of at most `count`. A `power` below 1 makes the first ones smaller."""
    return np.unique((count * (np.arange(size) / size) ** power).astype(int), return_inverse=True)[1]


def _between(times: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(times, moments, row) for row in np.eye(len(moments))], 1)


def _walk(density: np.ndarray, motor: Motor, landing: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The drift matrix and the noise of small changes in the cells' numbers of motors. The last is the tip.

    A change travels at the speed of a wave, and so ends up in a wall. It fades by exchange.
    """
    size, rules = motor.size or 1.0, Transitions.of(rates_once_bound(motor))
    cells, tip = np.clip(density[:-1], 0, 1 / size), density[-1]
    room, gaps = 1 - size * cells, 1 - (size - 1) * cells
    wave = motor.speed / width * (room - cells / gaps) / gaps
    ahead, back = np.r_[np.maximum(wave, 0), motor.end], np.r_[np.maximum(-wave, 0), 0]
    variance = np.r_[cells * room * gaps, tip * (1 - tip) * motor.step / width]
    leaving = rules.leaving(cells / gaps)
    fading = np.r_[landing * size + 2 * leaving - motor.detachment, motor.detachment]
    drift = np.diag(-ahead - back - fading) + np.diag(ahead[:-1], -1) + np.diag(back[1:], 1)
    drift[-1, -2] *= wave[-1] > 0
    bonds = np.r_[0, ahead * variance] + np.r_[back * variance, 0]
    bonds[[0, -2]] += ahead[0] * variance[0], back[-2] * variance[-2]
    noise = np.diag(bonds[1:] + bonds[:-1] + np.r_[landing * room + leaving * cells, 0])
    return drift, noise - np.diag(bonds[1:-1], 1) - np.diag(bonds[1:-1], -1)


def _over(drift: np.ndarray, noise: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """What becomes of a change in this time, and the covariance that is added: a short step, doubled."""
    doublings = int(np.log2(1 + 4 * time * np.abs(np.diag(drift)).max())) + 1
    step = time / 2**doublings
    half = np.eye(len(drift)) + step / 2 * drift
    kept, added = np.eye(len(drift)) + step * drift @ half, step * half @ noise @ half.T
    for _ in range(doublings):
        kept, added = kept @ kept, kept @ added @ kept.T + added
    return kept, added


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

        when, where = _groups(len(times), _BLOCKS[0], 0.5)[:, None], _groups(values.shape[1], _BLOCKS[1])
        blocks = Bins.of(
            values, errors, when * _BLOCKS[1] + where, when // _REGION * _BLOCKS[1] + where // _REGION
        )
        chosen = np.unique(np.rint((len(times) - 1) * np.linspace(0, 1, _MOMENTS) ** 2).astype(int))
        moments = times[:1] if more.get("steady") else times if len(times) <= _MOMENTS else times[chosen]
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
            sampled = np.r_[(np.arange(_CELLS) + 0.5) / _CELLS * len(filled), -1].astype(int)
            return {"intensity": seen, _DENSITY: filled[sampled]}
        crossed = guesses["speed"] * self.times[-1] / max(self.length / _FINE / (motor.size or 1), motor.step)
        most = int(_SPEED_MARGIN * crossed / COURANT / (1 - (motor.backstep or 0)))
        how = {"start": 0.0, "cells": _FINE, "max_steps": most + len(self.moments), "swift": True}
        film, step = _filament.flooded(motor, self.moments, self.nanomolar, self.length, self.volume, **how)
        seen = _filament.seen_along(film, self.from_minus_end(optics), self.length, step, optics["blur"])
        return {
            "intensity": seen.ravel(),
            _DENSITY: jnp.c_[film.profiles(_CELLS)[:, 0], film.junction_density[:, 1]].ravel(),
        }

    def _in_frames(self, signal: np.ndarray) -> np.ndarray:
        return _between(self.times, self.moments) @ signal.reshape(len(self.moments), -1)

    def _image(self, fitted: Fitted) -> np.ndarray:
        return fitted.in_counts(self._in_frames(fitted.signals["intensity"]))

    def _fluctuations(self, fitted: Fitted) -> np.ndarray:
        """The blocks' covariance in the linear noise approximation, from frame to frame."""
        from scipy.special import ndtr

        width, optics, mean = self.length / _CELLS, fitted.optics, self.blocks.mean.tocsc()
        x, blur = np.asarray(self.from_minus_end(optics))[:, None], max(optics["blur"], width / 2)
        borders = np.r_[np.arange(_CELLS + 1) * width, self.length - width / 2, self.length + width / 2]
        light = np.delete(np.diff(ndtr((borders - x) / blur)), _CELLS, 1)
        density = self._in_frames(fitted.signals[_DENSITY])
        count, landing = mean.shape[0], fitted.motor.attachment * self.nanomolar
        own, shared, total = (
            np.zeros((_CELLS + 1,) * 2),
            np.zeros((_CELLS + 1, count)),
            np.zeros((count, count)),
        )
        for k, time in enumerate(np.diff(self.times, prepend=-_SETTLED * self.steady)):
            kept, added = _over(
                *_walk(density[max(k - 1, 0) : k + 1].mean(0), fitted.motor, landing, width), time
            )
            own, shared = kept @ own @ kept.T + added, kept @ shared
            frame = mean[:, k * len(x) : (k + 1) * len(x)]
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
