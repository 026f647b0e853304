"""What the values show before any fit: their rounding, and which of them are spikes."""

from typing import Any

import numpy as np
import scipy.ndimage

from largeframes.solvers.diagnostics.correlation import SHORTEST_AXIS

#: The sides of the boxes of a value's near and far neighbours, by the number of axes.
_NEAR = {1: 5, 2: 3}
_FAR = {1: 15, 2: 5}

#: A spike differs from its near neighbours by this multiple of what is usual there,
_UNUSUAL = 5
#: and by this share of their largest difference from the far ones.
_SHARP = 0.6

#: A connected patch of suspects is wild if this share of them are spikes.
_MIN_SPIKES = 0.25


def rounding_step(values: np.ndarray) -> float:
    """Return the step of `values` that repeat, if several are that far apart; or else 0."""
    levels = np.unique(values)
    if not 2 < len(levels) <= len(values) / 2:
        return 0.0
    gaps = np.diff(levels.astype(float))
    return float(gaps.min()) if np.count_nonzero(gaps < 1.01 * gaps.min()) > 1 else 0.0


def _places(grid: tuple[int, ...]) -> list[int]:
    """Return the axes along which values have neighbours, after an axis of signals."""
    return [axis + 1 for axis, length in enumerate(grid) if length >= SHORTEST_AXIS][-2:]


def spikes(values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return which `values` stand out from their neighbours, if they have any. NaN is erased."""
    axes, shaped = _places(grid), values.reshape(-1, *grid)
    if not axes or (is_erased := np.isnan(shaped)).all():
        return np.ones(values.shape, bool)
    nearest: Any = ...
    if is_erased.any():
        steps = [1 if axis in axes else sum(grid) for axis in range(shaped.ndim)]
        nearest = tuple(scipy.ndimage.distance_transform_edt(is_erased, steps, False, True))

    def medians(own: np.ndarray, sides: dict[int, int]) -> np.ndarray:
        if np.iscomplexobj(own):
            return medians(own.real, sides) + 1j * medians(own.imag, sides)
        return scipy.ndimage.median_filter(own[nearest], sides[len(axes)], axes=axes)

    jumps, heights = (np.abs(shaped - medians(shaped, sides)) for sides in (_NEAR, _FAR))
    may_be = _is_inside_or_alone(heights[nearest], axes)
    heights = scipy.ndimage.maximum_filter(heights[nearest], 3, axes=axes)
    is_spike = (jumps / _UNUSUAL > medians(jumps, _FAR)) & (jumps > _SHARP * heights)
    return (is_spike & may_be).reshape(values.shape)


def _is_inside_or_alone(heights: np.ndarray, axes: list[int]) -> np.ndarray:
    """At an edge, two like values may be the end of a feature that lies beyond it."""
    second = scipy.ndimage.rank_filter(heights, -2, 3, mode="constant", axes=axes)
    inside = scipy.ndimage.minimum_filter(
        np.ones(heights.shape, bool), 3, mode="constant", axes=axes
    )
    return inside | (second < _SHARP * heights)


def without_features(suspects: np.ndarray, spikes: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Acquit the patches of `suspects` that are mostly smooth.

    There the prior has missed a feature of the signal. Erasing its rim would leave the next rim to
    be missed, until all of it had gone.
    """
    sides = [3 if axis in _places(grid) else 1 for axis in range(len(grid) + 1)]
    neighbours = np.pad(np.ones(sides), [(int(side == 1),) * 2 for side in sides])
    labels = scipy.ndimage.label(suspects.reshape(-1, *grid), neighbours)[0].reshape(suspects.shape)
    counts = (
        np.bincount(labels[suspects], spikes[suspects], 1),
        np.bincount(labels[suspects], minlength=1),
    )
    return suspects & (spikes | (counts[0] >= _MIN_SPIKES * counts[1])[labels])
