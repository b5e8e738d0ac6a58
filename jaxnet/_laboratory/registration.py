"""Moves traced lines onto the filaments of an image. All lengths are in pixels.

Only the distance across a line is measured, since along it the motors are uneven. Lines in several directions
so fix the shift that they share, and then each line moves sideways by what is left.
"""

import numpy as np

_RANGE, _SPACING = 4.0, 0.1  # how far from a line its ridge is sought, and how finely
_STRETCH = 12  # of a line, whose profiles across are averaged
_SMOOTHED = 1.0  # σ of a filter, about a microscope's, which makes a ridge's top its best estimate
_CLEAR = 5.0  # times the noise, by which a ridge must stand above both its sides
_HELD = 0.01  # the share of the weight that holds a line in a direction of which its ridges say nothing
_LEAST = 0.25  # a shift below this changes a fit by less than the noise in it would


def _ridges(
    values: np.ndarray, places: np.ndarray, normal: np.ndarray, stretch: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each stretch, how far its ridge lies along the normal; and a weight, which is 0 if it has none."""
    from scipy import ndimage

    filled = np.where(
        np.isnan(values), ndimage.maximum_filter(np.nan_to_num(values, nan=np.nanmin(values)), 3), values
    )
    smooth, count = ndimage.gaussian_filter(filled, _SMOOTHED), np.maximum(np.bincount(stretch), 1)
    across = np.arange(-_RANGE, _RANGE + _SPACING / 2, _SPACING)
    smooth = ndimage.spline_filter(smooth, mode="nearest")
    seen = (
        ndimage.map_coordinates(smooth, (places + t * normal).T, mode="nearest", prefilter=False)
        for t in across
    )
    profile = np.stack([np.bincount(stretch, row) / count for row in seen], 1)
    height = profile.max(1) - profile[:, [0, -1]].max(1)
    noise = np.median(np.abs(np.diff(filled))) / np.sqrt(count * _SMOOTHED * 4)
    return across[profile.argmax(1)], np.where(height > _CLEAR * noise, count * height, 0)


def _shifts(
    normal: np.ndarray, offset: np.ndarray, weight: np.ndarray, group: np.ndarray, size: int
) -> np.ndarray:
    """For each group, the least shift that explains these offsets."""
    matrix, pull = np.zeros((size, 2, 2)), np.zeros((size, 2, 1))
    np.add.at(matrix, group, weight[:, None, None] * normal[:, :, None] * normal[:, None])
    np.add.at(pull, group, ((weight * offset)[:, None] * normal)[..., None])
    total = np.bincount(group, weight, size)
    return np.linalg.solve(matrix + (_HELD * total + (total == 0))[:, None, None] * np.eye(2), pull)[..., 0]


def line_shifts(values: np.ndarray, places: np.ndarray, line: np.ndarray) -> np.ndarray:
    """(line, row and column). The `places` of each `line` follow each other, about a pixel apart."""
    from scipy.spatial import KDTree

    size, along = line.max() + 1, np.diff(places, axis=0, append=places[-1:])
    length = np.linalg.norm(along, axis=1)
    usable = (np.diff(line, append=-1) == 0) & (length > 0) & (length < 2)
    usable &= np.all((places > _RANGE) & (places < np.array(values.shape) - 1 - _RANGE), 1)
    # Beside another line, the ridge may be that one's.
    pairs = KDTree(places).query_pairs(1.5 * _RANGE, output_type="ndarray")
    usable[pairs[line[pairs[:, 0]] != line[pairs[:, 1]]]] = False
    if not usable.any():
        return np.zeros((size, 2))
    normal, own = along[usable, ::-1] * [1, -1] / length[usable, None], line[usable]
    _, first, stretch = np.unique(np.flatnonzero(usable) // _STRETCH * size + own, True, True)
    offset, weight = _ridges(values, places[usable], normal, stretch)
    normal = np.stack([np.bincount(stretch, v) for v in normal.T], 1) / np.bincount(stretch)[:, None]
    shared = _shifts(normal, offset, weight, 0 * first, 1)
    shared *= np.linalg.norm(shared) > _LEAST
    further = _shifts(normal, offset - normal @ shared[0], weight, own[first], size)
    return shared + further * (np.linalg.norm(further, axis=1, keepdims=True) > _LEAST)
