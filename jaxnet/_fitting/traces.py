"""Combines intensity traces of many filaments into one profile with errors."""

from typing import NamedTuple

import numpy as np

_FEWEST = 3  # traces at a point, to give it an error bar


class Profile(NamedTuple):
    """`correlation` is that of the noise at neighbouring points."""

    x: np.ndarray
    mean: np.ndarray
    error: np.ndarray | None
    correlation: float


def first_peak(x: np.ndarray, trace: np.ndarray) -> float | None:
    """Where the first clear maximum lies, for rising `x`."""
    from scipy.signal import find_peaks

    seen = ~np.isnan(trace)
    if seen.sum() < 3:
        return None
    peaks, _ = find_peaks(trace[seen], prominence=0.25 * np.ptp(trace[seen]))
    return float(x[seen][peaks[0]]) if len(peaks) else None


def aligned(x: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Each trace shifted so that its first peak is at the median of them all."""
    peaks = []
    for k, trace in enumerate(traces.T):
        if (peak := first_peak(x, trace)) is None:
            raise ValueError(
                f"Filament {k + 1} has no peak at the plus end to align on: remove it, or pass --no-align."
            )
        peaks.append(peak)
    middle = sorted(peaks)[len(peaks) // 2]
    # Each point takes the nearest sample, since interpolating would smooth the noise.
    wanted = x[:, None] + np.array(peaks) - middle
    nearest = np.rint(np.interp(wanted, x, np.arange(len(x)))).astype(int)
    inside = np.abs(x[nearest] - wanted) <= np.median(np.diff(x)) / 2
    return np.where(inside, np.take_along_axis(traces, nearest, 0), np.nan)


def averaged(x: np.ndarray, traces: np.ndarray) -> Profile:
    """The mean and its standard error, once each filament's own background level is taken out."""
    if traces.shape[1] < _FEWEST:
        seen = ~np.isnan(traces).all(1)
        return Profile(x[seen], np.nanmean(traces[seen], 1), None, 0.0)
    count = (~np.isnan(traces)).sum(1)
    enough = count >= max(_FEWEST, traces.shape[1] / 2)
    x, count, traces = x[enough], count[enough], traces[enough]
    traces = traces[:, ~np.isnan(traces).all(0)]
    if len(x) < 2:
        raise ValueError("Fewer than two positions have data from half the filaments. Check --range.")
    for _ in range(3):
        traces = traces - np.nanmean(traces - np.nanmean(traces, 1, keepdims=True), 0)
    mean, spread = np.nanmean(traces, 1), np.nanstd(traces, 1, ddof=1)
    if not np.all(spread > 1e-12 * np.abs(mean)):
        raise ValueError(
            "The filaments' columns are copies of each other, so they give no error bar. Keep one."
        )
    # A variance from a few traces is rough, so each is pooled with its neighbours'.
    variance = np.convolve(np.pad(spread**2, 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
    noise = (traces - mean[:, None]) / spread[:, None]
    correlation = np.nanmean(noise[1:] * noise[:-1]) / np.nanmean(noise**2)
    return Profile(x, mean, np.sqrt(variance / count), float(np.clip(correlation, 0, 0.9)))
