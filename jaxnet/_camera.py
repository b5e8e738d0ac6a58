"""What a camera records of single motors: their blurred light, its shot noise, and bleaching."""

import numpy as np

from jaxnet import _resources
from jaxnet._network import Network
from jaxnet._network.paths import spans
from jaxnet._network.sites import segments_of

SCALE, BACKGROUND = 300.0, 5.0  # counts of a motor and of a pixel, at which single ones stand out
_REACH = 5  # σ, beyond which a motor sends less than a millionth of its light
_TERMS = 2**22  # pixels of spots that are drawn at a time
_BYTES = 4  # of a pixel
_MOST_COUNTS = 1e18  # of which NumPy can draw a Poisson number


def check_size(frames: int, shape: tuple[int, ...]) -> None:
    pixels = " × ".join(f"{size:,}" for size in shape[::-1])
    _resources.require_memory(
        _BYTES * frames * np.prod(shape, dtype=float),
        f"A movie of {frames:,} frames of {pixels} pixels",
        "Raise `pixel` or `interval`, or shorten the time.",
    )


def pixels_along(net: Network, filament: int, per_unit: float) -> int:
    return max(round(float(np.asarray(net.length)[segments_of(net, filament)].sum()) * per_unit), 1)


def still_bright(track: np.ndarray, frame: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """For spots by track and frame. A motor bleaches at this `rate` per frame, once it is seen."""
    _, first, counts = np.unique(track, return_index=True, return_counts=True)
    own = spans(counts)[0]
    return rate * (frame - frame[first][own]) < rng.exponential(size=len(first))[own]


def light(frame: np.ndarray, places: np.ndarray, blur: float, shape: tuple[int, ...]) -> np.ndarray:
    """The motors in each pixel of a movie's `shape`. `places` (spot, axis) and `blur` are in pixels."""
    from scipy.special import ndtr

    found, near = np.zeros(shape, np.float32), np.arange(-(reach := int(_REACH * blur) + 1), reach + 1)
    step = max(_TERMS // len(near) ** places.shape[1], 1)
    for part in (slice(first, first + step) for first in range(0, len(frame), step)):
        index: np.ndarray = frame[part]
        share = np.ones(len(index))
        for place, size in zip(places[part].T, shape[1:], strict=True):
            place = place.reshape(-1, *[1] * share.ndim)
            pixel = np.rint(place).astype(int) + near
            falls = ndtr((pixel + 0.5 - place) / blur) - ndtr((pixel - 0.5 - place) / blur)
            index = index[..., None] * size + pixel.clip(0, size - 1)
            share = share[..., None] * falls * ((pixel >= 0) & (pixel < size))
        np.add.at(found.reshape(-1), index.ravel(), share.astype(np.float32).ravel())
    return found


def expose(motors: np.ndarray, scale: float, background: float, rng: np.random.Generator | None) -> None:
    """Turns them into counts, in place. Without `rng` there is no shot noise."""
    for picture in motors:
        mean = background + scale * picture
        picture[:] = mean if rng is None else rng.poisson(np.minimum(mean, _MOST_COUNTS))
