"""A micrograph of the steady state on a network, and the covariance of its motors."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _imaging
from jaxnet._checks import guarded, warn
from jaxnet._engines import solve
from jaxnet._laboratory.experiments import Experiment, Fitted
from jaxnet._laboratory.noise import Bins
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.registration import line_shifts
from jaxnet._laboratory.result import Curve
from jaxnet._models.motor import Motor, hop_rate
from jaxnet._network import Network, wiring_of
from jaxnet._types import Numeric, Values, not_none

if TYPE_CHECKING:
    from scipy import sparse

_REACH = 3.5  # blurs from a filament, within which its light falls
_TILE = 4.0  # blurs along a block, at least, so that a line that is traced a little off hardly matters
_BLOCKS = 800  # at most, on the filaments
_REGION, _DARK = 6, 4  # blocks along a region's side; those of the background along the image's
_CELLS = 4, 32  # the fewest and the most on a segment: two to a block of the longest, as a power of 2
_BLURS = np.geomspace(0.5, 5, 25)  # pixels, among which the filaments' width is sought
_MOST_SHARES = 50_000_000  # of a point's light in a pixel
_STEEP = 2.0  # times the rise that landing makes, from which a rise is a wall


class _Points(NamedTuple):
    """Stretches of a pixel, then the junctions: (row, column), segment, the share along that, and µm."""

    places: np.ndarray
    segment: Values
    fraction: Values
    length: np.ndarray

    @classmethod
    def of(cls, net: Network, unit: float, pixel: float, origin: np.ndarray) -> "_Points":
        layout = _imaging.lay_out(net, pixel / unit, origin / unit, fine=1)[0]
        length = np.diff(layout.fractions, axis=0)[0] * np.asarray(net.length)[layout.segment] * unit
        return cls(
            np.r_[layout.places, layout.junction_places], layout.segment, layout.fractions.mean(0), length
        )

    def registered(self, values: np.ndarray, net: Network, notes: list[str]) -> "_Points":
        """On the filaments of the image, where the lines were traced beside them."""
        wiring = wiring_of(net)
        line, at_junction = (
            np.unique(net.filament[: len(wiring.source)], return_inverse=True)[1],
            np.zeros(net.n_junctions, int),
        )
        at_junction[wiring.source] = at_junction[wiring.target] = line
        shifts = line_shifts(values, self.places[: len(self.segment)], line[self.segment])
        if most := np.linalg.norm(shifts, axis=1).max():
            notes.append(
                f"The lines lie up to {most:.1f} pixels beside the filaments, and are moved onto them."
            )
        return self._replace(places=self.places + shifts[np.r_[line[self.segment], at_junction]])


def _light(places: np.ndarray, shape: tuple[int, ...], blur: float) -> "sparse.csr_array":
    """The share of each point's light in each pixel. `blur` is in pixels."""
    from scipy import sparse
    from scipy.special import ndtr

    reach = int(np.ceil(_REACH * blur))
    if len(places) * (2 * reach + 1) ** 2 > _MOST_SHARES:
        raise ValueError(f"The filaments span {len(places):,} pixels: too many at this blur. Bin the image.")
    index = np.rint(places).astype(int)[..., None] + np.arange(-reach, reach + 1)
    share = ndtr((index + 0.5 - places[..., None]) / blur) - ndtr((index - 0.5 - places[..., None]) / blur)
    share *= (index >= 0) & (index < np.array(shape)[:, None])
    weights, pixel = (
        share[:, 0, :, None] * share[:, 1, None],
        index[:, 0, :, None] * shape[1] + index[:, 1, None],
    )
    return sparse.csr_array(
        (weights[weights > 0], (pixel[weights > 0], np.nonzero(weights > 0)[0])),
        (np.prod(shape), len(places)),
    )


def _width(values: np.ndarray, places: np.ndarray) -> float:
    """The blur in pixels with which evenly lit filaments are most like the image."""
    from scipy import ndimage

    lines, seen = _light(places, values.shape, _BLURS[0]).sum(1).reshape(values.shape), ~np.isnan(values)

    @functools.cache
    def likeness(blur: float) -> float:
        model = ndimage.gaussian_filter(lines, np.sqrt(blur**2 - _BLURS[0] ** 2), mode="constant")[seen]
        return float(np.dot(model - model.mean(), values[seen]) / model.std())

    low, high = 0, len(_BLURS) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if likeness(_BLURS[middle + 1]) > likeness(_BLURS[middle]) else (low, middle)
        )
    if low in (0, len(_BLURS) - 1) or likeness(_BLURS[low]) <= 0:
        warn("The image shows no clear ridge along the filaments. Check that they lie on it, or give `blur`.")
    return float(_BLURS[low])


def _blocks(values: np.ndarray, places: np.ndarray, blur: float) -> tuple[Bins, float]:
    """A pixel goes with the tile of the nearest filament, or else with the background. Also a tile's size."""
    from scipy import ndimage

    spots, tile = np.rint(places).astype(int), _TILE * blur
    spots = spots[np.all((spots >= 0) & (spots < values.shape), 1)]
    while len(np.unique(spots // tile, axis=0)) > _BLOCKS:
        tile *= 1.1
    empty = np.ones(values.shape, bool)
    empty[tuple(spots.T)] = False
    distance, nearest = ndimage.distance_transform_edt(empty, return_indices=True)
    lit, side = distance <= _REACH * blur, max(values.shape)
    dark = np.array([_DARK, 1]) @ (np.indices(values.shape).reshape(2, -1) * _DARK // side)
    block, region = (
        np.where(
            lit, _DARK**2 + (nearest[0] // size * (side // size + 1) + nearest[1] // size).astype(int), own
        )
        for size, own in ((tile, dark.reshape(values.shape)), (_REGION * tile, 0))
    )
    return Bins.of(values, None, block, region), tile


def _walls(density: np.ndarray, sites: np.ndarray, slope: float) -> Iterator[tuple[int, np.ndarray]]:
    """The covariance of the cells of each segment in which a wall wanders.

    A wall is a rise that is steeper than this `slope` per site, and at any moment a cell has the density
    below it or that above it. A row of `density` ends with that of the segment's junction.
    """
    steep = np.diff(density) > slope * sites[:, None]
    for k in np.flatnonzero(steep.any(1)):
        rise = np.cumsum(np.r_[0, ~steep[k]])
        low, high = (
            density[k, np.searchsorted(rise, rise, side) - (side == "right")] for side in ("left", "right")
        )
        above, below = (density[k] - low)[:-1], (high - density[k])[:-1]
        # A queue of a few motors is shorter than a cell, and varies by about their number.
        share = np.minimum(2 * (1 / sites[k] + np.bincount(rise[:-1], above)[rise[:-1]]), 1)
        upper = np.triu(np.outer(share * above, below) * (rise[:-1, None] == rise[:-1]))
        yield int(k), upper + np.triu(upper, 1).T


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Micrograph(Experiment):
    """The signal is the motors per µm in each cell, and then those on each junction.

    `spread` takes it to the points, and `light` from those to the pixels.
    """

    net: Network
    unit: float
    cells: int
    blocks: Bins
    spread: "sparse.csr_array"
    light: "sparse.csr_array"
    axes: tuple[np.ndarray, np.ndarray]

    kind = "micrograph"
    x_label = "x (µm)"
    rates = ("attachment", "detachment", "end")
    needs_step: ClassVar = True
    is_picture: ClassVar = True

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        net: Network,
        unit: float,
        pixel: float,
        origin: np.ndarray,
        blur: float | None,
        notes: list[str],
        **more: Any,
    ) -> "Micrograph":
        from scipy import sparse

        points = _Points.of(net, unit, pixel, origin)
        inside = np.all((points.places > -0.5) & (points.places < np.array(values.shape) - 0.5), 1)
        if inside.mean() < 0.5:
            raise ValueError(
                f"{1 - inside.mean():.0%} of the filaments lie outside {more['name']}. Check `pixel`, and "
                "the place of the first pixel, `origin` (--origin X,Y)."
            )
        points = points.registered(values, net, notes)
        if blur is None:
            blur = pixel * _width(values, points.places[inside])
            notes.append(f"The filaments' width gives a blur of {blur:.2g} µm.")
        light, (blocks, tile) = (
            _light(points.places, values.shape, blur / pixel),
            _blocks(values, points.places, blur / pixel),
        )
        cells = 2 ** round(np.log2(np.clip(2 * np.bincount(points.segment).max() / tile, *_CELLS)))
        cell = points.segment * cells + (points.fraction * cells).astype(int)
        count, junctions = len(wiring_of(net).source) * cells, np.arange(net.n_junctions)
        entries = (
            np.r_[points.length, 1 + 0 * junctions],
            (np.arange(len(points.places)), np.r_[cell, count + junctions]),
        )
        spread = sparse.csr_array(entries, (len(points.places), count + len(junctions)))
        return cls(
            observed={"intensity": blocks.rough(blocks.mean @ light @ spread)},
            axes=tuple(
                first + pixel * np.arange(size)
                for first, size in zip(origin, values.shape[::-1], strict=True)
            ),
            **{"net": net, "unit": unit, "cells": cells, "blocks": blocks, "spread": spread, "light": light},
            notes=tuple(notes),
            **more,
        )

    def default_rates(self, motor: Motor) -> list[str]:
        return [name for name in self.rates if name != "end" or wiring_of(self.net).free_ends()[1].any()]

    def guesses(self, motor: Motor) -> dict[str, float]:
        """A steady state has no clock, so the speed must be known."""
        hop, seen = float(hop_rate(motor)), self.observed["intensity"]
        passage = (
            motor.speed
            * len(set(self.net.filament.tolist()) - {-1})
            / (self.unit * float(self.net.length.sum()))
        )
        full = seen.design.sum(1).max() / motor.step
        return {
            "speed": motor.speed,
            "attachment": 0.1 * passage / self.nanomolar,
            "detachment": passage,
            "end": 0.05 * hop,
            "entry": 0.01 * hop / self.nanomolar,
            "scale": 4 * float(np.ptp(seen.values)) / full,
            "background": float(seen.values.min()),
        }

    @guarded
    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
        state = solve(
            self.net, motor.at(self.nanomolar, unit=self.unit, volume=self.volume), sites=True, throw=False
        )
        count = len(wiring_of(self.net).source)
        per_micron = not_none(state.site_counts())[:count] / (self.unit * np.asarray(self.net.length)[:count])
        along = state.profiles(self.cells)[:count] * per_micron[:, None]
        return {"intensity": jnp.concatenate([along.ravel(), state.junction_density])}

    def _image(self, fitted: Fitted) -> np.ndarray:
        motors = self.light @ (self.spread @ fitted.signals["intensity"])
        return fitted.in_counts(motors.reshape(self.blocks.values.shape))

    def refined(self, fitted: Fitted) -> dict[str, Observation]:
        """Sites are filled independently, except where a wall fills many at once."""
        rough, motor, signal, wiring = (
            self.observed["intensity"],
            fitted.motor,
            fitted.signals["intensity"],
            wiring_of(self.net),
        )
        along, junctions = np.split(signal, [len(signal) - self.net.n_junctions])
        covered, size = along * motor.step * (motor.size or 1), motor.size or 1
        variance = self.spread @ np.r_[along * np.abs(1 - covered), junctions * (1 - junctions)]
        light, design = self.blocks.mean @ self.light, rough.design.tocsc()
        sites = np.maximum(
            np.asarray(self.net.length)[: len(wiring.source)] * self.unit / motor.step / self.cells, 1e-9
        )
        density = np.c_[covered.reshape(-1, self.cells), junctions[wiring.target]]
        walls, slope = (
            np.zeros((len(rough.values),) * 2),
            _STEEP * size * motor.attachment * self.nanomolar / hop_rate(motor),
        )
        for k, covariance in _walls(density, sites, slope):
            columns = design[:, k * self.cells : (k + 1) * self.cells]
            seen = (
                columns[blocks := np.unique(columns.indices)].toarray()
                * fitted.optics["scale"]
                / motor.step
                / size
            )
            walls[np.ix_(blocks, blocks)] += seen @ covariance @ seen.T
        motors, changes = ((light * variance) @ light.T).toarray(), rough.design @ fitted.slopes["intensity"]
        return {"intensity": self.blocks.refined(rough, self._image(fitted), changes, motors, walls)}

    def curves(self, fitted: Fitted) -> Iterator[Curve]:
        yield Curve.picture(
            self.name, "y (µm)", self.x_label, *self.axes, self.blocks.values, self._image(fitted)
        )

    def content(self) -> str:
        return "{1} × {0} pixels".format(*self.blocks.values.shape)
