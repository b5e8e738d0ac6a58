"""Errors of time averages, from the means of consecutive blocks (axis 0)."""

import numpy as np


def _autocovariance(series: np.ndarray) -> np.ndarray:
    from scipy import fft

    count = len(series)
    spectrum = fft.rfft((series - series.mean(0)).astype(np.float32), 2 * count, axis=0, workers=-1)
    return fft.irfft(spectrum.real**2 + spectrum.imag**2, axis=0, workers=-1)[: count // 2] / count


def _inflation(covariance: np.ndarray) -> np.ndarray:
    """Twice the integrated autocorrelation time in blocks, by Geyer's initial monotone sequence."""
    if len(covariance) < 2:
        return np.ones(covariance.shape[1:])
    pairs = covariance[: len(covariance) // 2 * 2].reshape(-1, 2, *covariance.shape[1:]).sum(1)
    total = 2 * np.minimum.accumulate(np.maximum(pairs, 0), 0).sum(0) - covariance[0]
    return np.maximum(total / np.where(covariance[0] > 0, covariance[0], 1), 1)


def standard_error(series: np.ndarray) -> np.ndarray:
    count = len(series)
    inflation = _inflation(_autocovariance(series))
    return np.sqrt(series.var(0) * inflation / np.maximum(count - inflation, 1))


def blocks_per_sample(series: np.ndarray) -> np.ndarray:
    """How many blocks make one independent sample, pooled over the last axis."""
    return _inflation(_autocovariance(series).sum(-1))


def drift(series: np.ndarray) -> np.ndarray:
    """How far the first quarter lies from the second half, in errors taken from that half alone."""
    count = len(series)
    early, late = series[: max(count // 4, 1)], series[count // 2 :]
    error = standard_error(late) * np.sqrt(1 + len(late) / len(early))
    return np.abs(early.mean(0) - late.mean(0)) / (error + 1e-12)
