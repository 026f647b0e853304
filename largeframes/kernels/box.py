"""The pointwise steps of conjugate gradients within a box.

A direction is cut so that the longest step allowed, the *reach*, stays in the box. An entry is
*held* if its own gradient step of that length would meet a limit: it then heads straight for the
limit. The others are *free*. Each entry's gradient step is scaled by its ``inverse_curvature``.
"""

import numpy as np

from largeframes.kernels.rows import chunk, totals
from largeframes.kernels.runtime.jit import helper, kernel, reduction
from largeframes.kernels.shrinkage import offset_of

#: The lower limits, the upper limits and the inverse curvatures, with one row for each signal. A
#: row may repeat a constant.
Box = tuple[np.ndarray, np.ndarray, np.ndarray]


@helper
def _piece(box: Box, row: int, start: int, size: int) -> Box:
    lower, upper, inverse = box[0][row], box[1][row], box[2][row]
    return (
        lower[offset_of(lower, start, size) :],
        upper[offset_of(upper, start, size) :],
        inverse[offset_of(inverse, start, size) :],
    )


@helper
def _is_held(value: float, move: float, lower: float, upper: float) -> bool:
    return ((move <= 0) & (value + move <= lower)) | ((move >= 0) & (value + move >= upper))


@reduction
def _free_gradient(
    signal: np.ndarray,
    gradient: np.ndarray,
    free: np.ndarray,
    previous: np.ndarray,
    box: Box,
    reach: float,
    snap: float,
    sums: np.ndarray,
) -> None:
    lower, upper, inverse = box
    squares = overlap = size = pending = 0.0
    for i in range(len(signal)):
        value, own = min(max(signal[i], lower[i]), upper[i]), gradient[i]
        is_held = _is_held(value, reach * inverse[i] * own, lower[i], upper[i])
        limit = (lower[i] if own < 0 else upper[i]) if is_held & (own != 0) else value
        value = limit if abs(limit - value) <= snap else value
        signal[i], free[i] = value, own - own if is_held else own
        squares += np.float64(free[i]) * free[i] * inverse[i]
        overlap += np.float64(free[i]) * previous[i]
        size += np.float64(value) * (value / inverse[i])
        pending += np.float64(own) * (limit - value)
    sums[0], sums[1], sums[2], sums[3] = squares, overlap, size, pending


@kernel
def _find_free(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    gradient: np.ndarray,
    free: np.ndarray,
    previous: np.ndarray,
    box: Box,
    factors: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        vectors = signal[row][own], gradient[row][own], free[row][own], previous[row][own]
        limits = _piece(box, row, own.start, signal.shape[1])
        _free_gradient(*vectors, limits, factors[row, 0], factors[row, 1], out)


def find_free(
    signal: np.ndarray,
    gradient: np.ndarray,
    free: np.ndarray,
    previous: np.ndarray,
    box: Box,
    reaches: np.ndarray,
    snaps: np.ndarray,
) -> np.ndarray:
    """Write the free entries' gradient, and put held ones within `snaps` of a limit onto it.

    Return that gradient's squared norm, its product with the `previous` preconditioned one, the
    signal's squared norm, and what the held entries may yet gain. The norms are in the metric of
    the curvatures.
    """
    factors = np.column_stack([reaches, snaps]).astype(signal.dtype)
    return totals(_find_free, signal, gradient, free, previous, box, factors, width=4)


@reduction
def _cut_direction(
    signal: np.ndarray,
    gradient: np.ndarray,
    preconditioned: np.ndarray,
    direction: np.ndarray,
    box: Box,
    reach: float,
    momentum: float,
) -> float:
    lower, upper, inverse = box
    rate, length = signal.dtype.type(1) / reach, 0.0
    for i in range(len(signal)):
        own = inverse[i] * gradient[i]
        new = preconditioned[i] + momentum * direction[i]
        new = own if _is_held(signal[i], reach * own, lower[i], upper[i]) else new
        direction[i] = min(max(new, (lower[i] - signal[i]) * rate), (upper[i] - signal[i]) * rate)
        length += np.float64(direction[i]) * (direction[i] / inverse[i])
    return length


@kernel
def _set_direction(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    gradient: np.ndarray,
    preconditioned: np.ndarray,
    direction: np.ndarray,
    box: Box,
    factors: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        given = signal[row][own], gradient[row][own], preconditioned[row][own]
        limits = _piece(box, row, own.start, signal.shape[1])
        out[0] = _cut_direction(
            *given, direction[row][own], limits, factors[row, 0], factors[row, 1]
        )


def set_direction(
    signal: np.ndarray,
    gradient: np.ndarray,
    preconditioned: np.ndarray,
    direction: np.ndarray,
    box: Box,
    reaches: np.ndarray,
    momenta: np.ndarray,
) -> np.ndarray:
    """Set ``p = z + momentum * p``, cut to the box, and return its squared norm in the metric."""
    factors = np.column_stack([reaches, momenta]).astype(signal.dtype)
    return totals(_set_direction, signal, gradient, preconditioned, direction, box, factors)[0]
