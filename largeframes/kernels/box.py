"""The pointwise steps of a search among the entries that a box leaves free.

An entry is *held* if it lies on a limit and the gradient pushes it outwards, and otherwise *free*.
"""

import numpy as np

from largeframes.kernels.rows import chunk, totals
from largeframes.kernels.runtime.jit import helper, kernel, reduction
from largeframes.kernels.shrinkage import offset_of

#: One row of lower limits and one of upper limits for each signal. A row may repeat a constant.
Box = tuple[np.ndarray, np.ndarray]


@helper
def _limits(box: Box, row: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = box[0][row], box[1][row]
    return lower[offset_of(lower, start, size) :], upper[offset_of(upper, start, size) :]


@helper
def _points_outwards(value: float, change: float, lower: float, upper: float) -> bool:
    return ((value <= lower) & (change <= 0)) | ((value >= upper) & (change >= 0))


@reduction
def _free_gradient(
    signal: np.ndarray, gradient: np.ndarray, free: np.ndarray, box: Box, sums: np.ndarray
) -> None:
    lower, upper = box
    squares = overlap = size = 0.0
    for i in range(len(signal)):
        is_held = _points_outwards(signal[i], gradient[i], lower[i], upper[i])
        new = 0.0 if is_held else np.float64(gradient[i])
        squares += new * new
        overlap += new * free[i]
        size += np.float64(signal[i]) ** 2
        free[i] = new
    sums[0], sums[1], sums[2] = squares, overlap, size


@kernel
def _find_free(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    gradient: np.ndarray,
    free: np.ndarray,
    box: Box,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        limits = _limits(box, row, own.start, signal.shape[1])
        _free_gradient(signal[row][own], gradient[row][own], free[row][own], limits, out)


def find_free(signal: np.ndarray, gradient: np.ndarray, free: np.ndarray, box: Box) -> np.ndarray:
    """Write the free entries' gradient ``z``; return ``‖z‖²``, ``<z, previous z>`` and ``‖y‖²``."""
    return totals(_find_free, signal, gradient, free, box)


@kernel
def _set_direction(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    free: np.ndarray,
    direction: np.ndarray,
    box: Box,
    momenta: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        lower, upper = _limits(box, row, own.start, signal.shape[1])
        y, z, p, momentum = signal[row][own], free[row][own], direction[row][own], momenta[row]
        for i in range(len(y)):
            new = z[i] + momentum * p[i] if momentum != 0 else z[i]
            inside = (lower[i] < y[i]) & (y[i] < upper[i])
            moves = inside | ((z[i] != 0) & ~_points_outwards(y[i], new, lower[i], upper[i]))
            p[i] = new if moves else 0.0


def set_direction(
    signal: np.ndarray, free: np.ndarray, direction: np.ndarray, box: Box, momenta: np.ndarray
) -> None:
    """Set ``p = z + momentum * p`` at the free entries that it does not push out, and else 0."""
    totals(_set_direction, signal, free, direction, box, momenta)


@reduction
def _project_piece(
    signal: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    correction: np.ndarray,
    box: Box,
    step: float,
    sums: np.ndarray,
) -> None:
    lower, upper = box
    clipped = length = 0.0
    for i in range(len(signal)):
        move = step * direction[i] if step != 0 else 0.0
        wanted = signal[i] + move
        allowed = min(max(wanted, lower[i]), upper[i])
        point[i], correction[i] = allowed, allowed - wanted
        direction[i] = move + (allowed - wanted)
        clipped += allowed != wanted
        length += np.float64(direction[i]) ** 2
    sums[0], sums[1] = clipped, length


@kernel
def _project_step(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    correction: np.ndarray,
    box: Box,
    steps: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        pieces = signal[row][own], direction[row][own], point[row][own], correction[row][own]
        _project_piece(*pieces, _limits(box, row, own.start, signal.shape[1]), steps[row], out)


def project_step(
    signal: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    correction: np.ndarray,
    box: Box,
    steps: np.ndarray,
) -> np.ndarray:
    """Set `point` to ``clip(y + step * p)``, and ``p`` to the way there: ``step * p + correction``.

    Returns how many entries were clipped, and the new ``‖p‖²``.
    """
    return totals(_project_step, signal, direction, point, correction, box, steps)[:2]
