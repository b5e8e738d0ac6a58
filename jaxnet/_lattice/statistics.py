"""Errors of time averages, from the means of consecutive blocks (axis 0)."""

import numpy as np

# Independent samples to one degree of freedom of an error. It takes several, since their time must be
# estimated too, and since the runs that count as settled are those in which it came out short.
_SAMPLES_PER_DOF = 4.5
_LEAST_DOF = 2.0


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


def widening(dof: np.ndarray | float) -> np.ndarray:
    """Student's 95% quantile over the normal one, by the first terms of Fisher's series."""
    return 1 + 1.2104 / dof + 1.4401 / np.square(dof) + 1.3041 / np.power(dof, 3)


def standard_error(series: np.ndarray) -> np.ndarray:
    """Widened for its own uncertainty, so that ±1.96 of it is a 95% interval."""
    count = len(series)
    inflation = _inflation(_autocovariance(series))
    dof = np.maximum((count / inflation - 1) / _SAMPLES_PER_DOF, _LEAST_DOF)
    return np.sqrt(series.var(0) * inflation / np.maximum(count - inflation, 1)) * widening(dof)


def beyond_batches(series: np.ndarray, batch: int) -> np.ndarray:
    """The factor, at least Student's, by which the true error exceeds that of independent batches."""
    means = series.reshape(-1, batch, *series.shape[1:]).mean(1)
    independent = means.std(0, ddof=1) / np.sqrt(len(means))
    return np.maximum(
        standard_error(series) / np.where(independent > 0, independent, np.inf), widening(len(means) - 1)
    )


def blocks_per_sample(series: np.ndarray) -> np.ndarray:
    """How many blocks make one independent sample, pooled over the last axis."""
    return _inflation(_autocovariance(series).sum(-1))


def drift(series: np.ndarray) -> np.ndarray:
    """How far the first quarter lies from the second half, in errors taken from that half alone."""
    count = len(series)
    early, late = series[: max(count // 4, 1)], series[count // 2 :]
    error = standard_error(late) * np.sqrt(1 + len(late) / len(early))
    return np.abs(early.mean(0) - late.mean(0)) / (error + 1e-12)
