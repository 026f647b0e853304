"""Short convolutions and finite differences, as sums of shifted copies of an array."""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import kernel, reduction
from largeframes.support.checks import read_only

#: A line is worked on in pieces this long, which stay in the first-level cache through all taps.
_PIECE_SIZE = 1024


class Taps(NamedTuple):
    """Tap ``k`` adds ``weights[k] * x[i + offsets[k]]`` to ``y[i]``, for ``i`` within a box.

    The box runs from ``starts[k]`` up to ``stops[k]``. Those and the offsets have one entry for
    each axis, and must keep ``i + offsets[k]`` inside the array.
    """

    weights: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    stops: np.ndarray


@reduction
def _add_scaled(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += weight * source[i]


@kernel
def _apply(
    first: int,
    last: int,
    shape: np.ndarray,
    taps: Taps,
    shifts: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    position: np.ndarray,
) -> None:
    width = shape[-1]
    pieces = -(-width // _PIECE_SIZE)
    for unit in range(first, last):
        line, begin = unit // pieces, unit % pieces * _PIECE_SIZE
        base, end = line * width, min(begin + _PIECE_SIZE, width)
        for axis in range(len(shape) - 2, -1, -1):
            line, position[axis] = line // shape[axis], line % shape[axis]
        piece = target[base + begin : base + end]
        for i in range(len(piece)):
            piece[i] = 0
        for k in range(len(shifts)):
            start, stop = max(begin, taps.starts[k, -1]), min(end, taps.stops[k, -1])
            inside = start < stop
            for axis in range(len(shape) - 1):
                inside &= taps.starts[k, axis] <= position[axis] < taps.stops[k, axis]
            if inside:
                own = target[base + start : base + stop]
                _add_scaled(own, taps.weights[k], source[base + start + shifts[k] :])


class _Layout(NamedTuple):
    """The taps on an array whose last axis, with any further ones that they treat alike, is one."""

    lengths: np.ndarray
    taps: Taps
    shifts: np.ndarray


class TapPlan:
    """Applies real `taps` to contiguous rows: arrays of `shape`, whose entries may be pairs."""

    def __init__(self, taps: Taps, shape: tuple[int, ...]) -> None:
        self._taps, self._shape = taps, shape
        self._layouts: dict[tuple[int, np.dtype], _Layout] = {}

    def _layout(self, width: int, dtype: np.dtype) -> _Layout:
        taps, shape = self._taps, self._shape
        touched = (taps.offsets != 0) | (taps.starts != 0) | (taps.stops != shape)
        axes = 1 + max(np.flatnonzero(touched.any(axis=0)), default=0)
        scale = np.ones(axes, np.int64)
        scale[-1] = width // np.prod(shape[:axes])
        lengths = scale * shape[:axes]
        offsets, starts, stops = (np.ascontiguousarray(each[:, :axes] * scale) for each in taps[1:])
        shifts = offsets @ np.append(np.cumprod(lengths[:0:-1])[::-1], 1)
        return _Layout(lengths, Taps(taps.weights.astype(dtype), offsets, starts, stops), shifts)

    def apply(self, source: np.ndarray, target: np.ndarray) -> None:
        if (key := (source.shape[1], source.dtype)) not in self._layouts:
            self._layouts[key] = self._layout(*key)
        layout, threads = self._layouts[key], pool.threads_for(source.size)
        width, axes = int(layout.lengths[-1]), len(layout.lengths)
        units = source.size // width * -(-width // _PIECE_SIZE)
        positions = [np.empty(axes + 16, np.int64) for _ in range(threads)]  # a cache line apart
        arrays = read_only(source.reshape(-1)), target.reshape(-1)
        pool.run(_apply, units, threads, *layout, *arrays, scratch=positions)
