"""Combines the intensity traces of many filaments into one profile with honest errors.

Trace i is background_i + brightness_i × profile(x − shift_i) + noise. Those three numbers are fitted to each
trace, given a profile. What is left gives the noise, and the spread of brightness an error of its own.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxnet._fitting.minimise import least_of
from jaxnet._fitting.uncertainty import student
from jaxnet._laboratory.observation import Observation, decorrelated
from jaxnet._types import Reals

FEWEST = 3  # traces at a point, to give it an error bar
_PROMINENCE = 0.25  # the share of its range by which a trace falls on both sides of a clear peak
_FINE = 4  # points of the profile to a pixel: cubics through them are then good to 0.3% of the sharpest peak
_MARGIN = 2  # pixels by which the profile reaches beyond the traces
_SEARCH = 0.25  # the share of its length by which a trace may be shifted
_TRIALS = 200  # shifts, at most, that are tried before the best is refined
MOST_OF_NOISE = (
    0.9,
    6.0,
)  # neighbours' correlation; and the contrast, ln of the variance at peak over foot
_SHAPE_SHARE = 0.5  # of the noise's degrees of freedom count, since those two are estimated as well
_UNLIKELY = 0.05  # the chance below which filaments are taken to differ in shape
_VISIBLE = 1e-4  # of the largest, the least change of shape that is not rounding


class Filaments(NamedTuple):
    """Each one's shift, background and brightness, relative to the common profile's."""

    shift: np.ndarray
    background: np.ndarray
    brightness: np.ndarray


def first_peak(x: np.ndarray, trace: np.ndarray) -> float | None:
    """Where the first clear maximum lies, for rising `x`. SciPy's search takes a second to import."""
    x, trace = x[~np.isnan(trace)], trace[~np.isnan(trace)]
    if len(trace) < 3 or not (clear := _PROMINENCE * np.ptp(trace)):
        return None
    risen = np.logical_or.accumulate(trace - np.minimum.accumulate(trace) >= clear)
    top = np.maximum.accumulate(np.where(risen, trace, -np.inf))
    for fallen in np.flatnonzero(top - trace >= clear)[:1]:
        highest = np.flatnonzero((risen & (trace == top[fallen]))[:fallen])
        return float(x[highest[(len(highest) - 1) // 2]])
    return None


def _cubic(grid: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights (..., 4) that interpolate on an even grid, and keep its end values beyond it."""
    at = np.clip((places - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1)
    first = np.clip(np.floor(at).astype(int) - 1, 0, len(grid) - 4)
    t = at - first
    weights = [
        -(t - 1) * (t - 2) * (t - 3),
        3 * t * (t - 2) * (t - 3),
        -3 * t * (t - 1) * (t - 3),
        t * (t - 1) * (t - 2),
    ]
    return first[..., None] + np.arange(4), np.stack(weights, -1) / 6


@dataclasses.dataclass(frozen=True)
class Traces:
    """`values` (position, filament) at rising `x`, with NaN where missing. They are shifted if `align`."""

    x: np.ndarray
    values: np.ndarray
    align: bool

    @property
    def spacing(self) -> float:
        return float(np.ptp(self.x)) / (len(self.x) - 1)

    @property
    def grid(self) -> np.ndarray:
        """Where the profile is needed."""
        margin = _MARGIN * self.spacing
        return np.linspace(
            self.x[0] - margin, self.x[-1] + margin, _FINE * (len(self.x) - 1 + 2 * _MARGIN) + 1
        )

    def _at(self, profile: np.ndarray, places: np.ndarray) -> np.ndarray:
        index, weights = _cubic(self.grid, places)
        return (profile[index] * weights).sum(-1)

    def _binned(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions that enough traces cover; each one's nearest sample there, and where that truly lies.

        Interpolating the samples instead would smooth their noise.
        """
        x, count = self.x, self.values.shape[1]
        wanted = x[:, None] + shift
        nearest = np.rint(np.interp(wanted, x, np.arange(len(x)))).astype(int)
        inside = np.abs(x[nearest] - wanted) <= self.spacing / 2 * (1 + 1e-6)
        samples = np.where(inside, np.take_along_axis(self.values, nearest, 0), np.nan)
        enough = (~np.isnan(samples)).sum(1) >= (max(FEWEST, count / 2) if count >= FEWEST else 1)
        if enough.sum() < 2:
            raise ValueError("Fewer than two positions have data from half the filaments. Check --range.")
        return x[enough], samples[enough], (x[nearest] - shift)[enough]

    def _mean(self, filaments: Filaments) -> Observation:
        from scipy import sparse

        x, samples, places = self._binned(filaments.shift)
        share = ~np.isnan(samples) / (~np.isnan(samples)).sum(1, keepdims=True)
        mean = np.nanmean(samples - (filaments.background - filaments.background.mean()), 1)
        index, weights = _cubic(self.grid, places)
        weights = weights * (share * filaments.brightness / filaments.brightness.mean())[..., None]
        rows = np.broadcast_to(np.arange(len(x))[:, None, None], index.shape)
        design = sparse.csr_array((weights.ravel(), (rows.ravel(), index.ravel())), (len(x), len(self.grid)))
        return Observation(x, mean, None, design)

    def rough(self) -> Observation:
        """The mean before any profile is known, aligned on the first peaks."""
        count = self.values.shape[1]
        shift = np.zeros(count)
        if self.align:
            peaks = [first_peak(self.x, trace) for trace in self.values.T]
            found = sorted(peak for peak in peaks if peak is not None)
            if 2 * len(found) < count:
                raise ValueError(
                    f"Filament {peaks.index(None) + 1} has no peak at the plus end to align on, like most of "
                    "them: check --plus-end, or pass --no-align."
                )
            shift = np.array([0 if peak is None else peak - found[len(found) // 2] for peak in peaks], float)
        samples = self._binned(shift)[1]
        offsets = np.ma.masked_invalid(samples - np.nanmean(samples, 1, keepdims=True)).mean(0).filled(0)
        mean = self._mean(Filaments(shift, offsets, np.ones(count)))
        if count < FEWEST:
            return mean
        spread = np.sqrt(np.nanmean(np.nanvar(samples - offsets, 1)))
        if not spread > 1e-12 * np.abs(mean.values).max():
            raise ValueError(
                "The filaments' columns are copies of each other, so they give no error bar. Keep one."
            )
        return dataclasses.replace(mean, errors=np.full(len(mean.x), spread / np.sqrt(count)))

    def _matched(self, profile: np.ndarray, trace: np.ndarray) -> tuple[float, float, float]:
        """The shift, background and brightness with which the profile fits one trace best."""
        x, trace = self.x[~np.isnan(trace)], trace[~np.isnan(trace)]
        shift, reach = 0.0, _SEARCH * np.ptp(self.x) * self.align
        for trials in (min(_TRIALS, 2 * len(self.x)) | 1, 17, 17) if self.align else (1,):
            shifts = shift + np.linspace(-reach, reach, trials)
            curves = self._at(profile, x - shifts[:, None])
            centred = curves - curves.mean(1, keepdims=True)
            overlap, size = centred @ trace, (centred**2).sum(1) + np.finfo(float).tiny
            best = int(np.argmax(overlap / np.sqrt(size)))
            shift, reach = shifts[best], 2 * reach / max(trials - 1, 1)
        brightness = overlap[best] / size[best]
        return shift, trace.mean() - brightness * curves[best].mean(), brightness

    def refined(self, profile: np.ndarray, shapes: np.ndarray) -> Observation:
        """The mean, given a `profile` on the grid that nearly fits, and the `shapes` of its changes."""
        filaments = Filaments(*np.array([self._matched(profile, trace) for trace in self.values.T]).T)
        count, brightness = len(filaments.shift), filaments.brightness
        if not brightness.mean() > 0:
            raise ValueError("The traces do not rise where the model does. Check --plus-end and --length.")
        mean, (_, samples, places) = self._mean(filaments), self._binned(filaments.shift)
        notes = [f"Averaged {count} filaments{', aligned on their plus ends' * self.align}."]
        if sparse := len(self.x) - len(mean.x):
            notes.append(f"Left out {sparse} of {len(self.x)} positions, which too few of them reach.")
        if count < FEWEST:
            notes.append("So few give no error bars, and the intervals leave out how filaments differ.")
            return dataclasses.replace(mean, notes=tuple(notes))

        def own(grid_values: np.ndarray) -> np.ndarray:
            return self._at(grid_values, places)

        misses = samples - filaments.background - brightness * own(profile)
        seen = ~np.isnan(misses)
        present = seen.sum(1, keepdims=True)
        scatter = np.nan_to_num(misses - np.nanmean(misses, 1, keepdims=True)) * np.sqrt(
            present / (present - 1)
        )
        fitted = [np.ones_like(profile), profile, *[np.gradient(profile)] * self.align]
        height = mean.design @ profile
        noise = _noise(
            scatter, seen, np.stack([own(v) for v in fitted], -1), (height - height.min()) / np.ptp(height)
        )
        dof = _SHAPE_SHARE * noise.dof * (count - 1) / count
        spread = brightness.std(ddof=1) / brightness.mean()
        mean = dataclasses.replace(
            mean,
            errors=noise.size / np.sqrt(present[:, 0]),
            dof=dof,
            correlation=noise.correlation,
            brightness_error=max(spread / np.sqrt(count) * student(count - 1) / student(np.inf), 1e-6),
        )
        notes.append(
            f"They differ in brightness by {spread:.0%}, and neighbouring noise has the correlation "
            f"{noise.correlation:.2f}. The intervals allow for both."
        )
        known, changes = (mean.whitened(mean.design @ v) for v in (np.stack(fitted, 1), shapes))
        loose, looseness = _variety(mean.whitened(scatter / np.sqrt(present)), known, changes, dof)
        if looseness > 1:
            notes.append(f"They also differ in shape, which makes its errors {looseness:.1f} times as large.")
        return dataclasses.replace(mean, loose=loose, looseness=looseness, notes=tuple(notes))


class _Noise(NamedTuple):
    size: np.ndarray  # of one trace, at each position
    correlation: float
    dof: int


def noise_size(contrast: Reals | float, height: Reals) -> Reals:
    """Up to a factor, where the profile has this share of its height."""
    return (1 + (np.e**contrast - 1) * height) ** 0.5


def _noise(scatter: np.ndarray, seen: np.ndarray, fitted: np.ndarray, height: np.ndarray) -> _Noise:
    """Noise whose variance rises linearly with `height`, by restricted maximum likelihood.

    That allows for the `fitted` columns of each trace, which absorb most of the noise at its peak.
    """
    used = seen.sum(0) > fitted.shape[-1]
    fitted = fitted / np.abs(fitted).max((0, 1))
    columns, seen = np.concatenate([fitted, scatter[..., None]], -1)[:, used], seen[:, used]
    dof = int(seen.sum() - fitted.shape[-1] * used.sum())
    if dof < 1:
        raise ValueError("The traces are too short to tell their noise: fewer points than parameters.")
    neighbours = (seen[1:] & seen[:-1])[..., None]

    def deviance(correlation: float, contrast: float) -> tuple[float, np.ndarray]:
        size = noise_size(contrast, height)
        white = decorrelated(columns * (seen / size[:, None])[..., None], correlation * neighbours)
        logs = 2 * np.log(np.abs(np.diagonal(np.linalg.qr(white.swapaxes(0, 1), "r"), 0, 1, 2)) + 1e-150)
        variance = np.exp(logs[:, -1]).sum() / dof
        volume = 2 * np.log(size) @ seen.sum(1) + neighbours.sum() * np.log(1 - correlation**2)
        return dof * np.log(variance) + volume + logs[:, :-1].sum(), size * np.sqrt(variance)

    box = np.zeros(2), np.array(MOST_OF_NOISE)
    best = least_of(lambda p: deviance(*p)[0], np.array([0.2, 1.0]), box)
    return _Noise(deviance(*best)[1], float(best[0]), dof)


def _variety(
    scatter: np.ndarray, fitted: np.ndarray, shapes: np.ndarray, dof: float
) -> tuple[np.ndarray | None, float]:
    """The changes of shape that the rates can make, and by what factor the traces scatter more along them.

    Filaments that differ in length or in their rates do so, and noise from pixel to pixel does not show it.
    """
    from scipy import special

    sizes = np.linalg.norm(shapes, axis=0)
    shapes, known = shapes[:, sizes > 0] / sizes[sizes > 0], np.linalg.qr(fitted)[0]
    directions, strength, _ = np.linalg.svd(shapes - known @ (known.T @ shapes), full_matrices=False)
    directions = directions[:, strength > _VISIBLE]
    if not directions.size:
        return None, 1.0
    ratio, count = np.mean((directions.T @ scatter) ** 2), directions.shape[1] * (scatter.shape[1] - 1)
    if special.fdtrc(count, dof, ratio) > _UNLIKELY:
        return None, 1.0
    return directions, float(np.sqrt(ratio) * student(count) / student(np.inf))
