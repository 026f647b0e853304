"""The pointwise steps of a search among the entries that a box leaves free.

An entry is *held* if it lies on a limit and the gradient pushes it outwards, and otherwise *free*.
"""

import numpy as np

from largeframes.kernels.rows import chunk, totals
from largeframes.kernels.runtime.jit import helper, kernel, reduction
from largeframes.kernels.shrinkage import span_start

#: One row of lower limits and one of upper limits for each signal. A row may repeat a constant.
Box = tuple[np.ndarray, np.ndarray]


@helper
def _limits(box: Box, row: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = box[0][row], box[1][row]
    return lower[span_start(lower, start, size) :], upper[span_start(upper, start, size) :]


@helper
def _leaves(value: float, change: float, lower: float, upper: float) -> bool:
    return ((value <= lower) & (change <= 0)) | ((value >= upper) & (change >= 0))


@reduction
def _release_span(
    signal: np.ndarray, gradient: np.ndarray, free: np.ndarray, box: Box, sums: np.ndarray
) -> None:
    lower, upper = box
    force = overlap = size = 0.0
    for i in range(len(signal)):
        new = (
            0.0 if _leaves(signal[i], gradient[i], lower[i], upper[i]) else np.float64(gradient[i])
        )
        force += new * new
        overlap += new * free[i]
        size += np.float64(signal[i]) ** 2
        free[i] = new
    sums[0], sums[1], sums[2] = force, overlap, size


@kernel
def _release(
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
        _release_span(signal[row][own], gradient[row][own], free[row][own], limits, out)


def release(signal: np.ndarray, gradient: np.ndarray, free: np.ndarray, box: Box) -> np.ndarray:
    """Write the free entries' gradient ``z``; return ``‖z‖²``, ``<z, previous z>`` and ``‖y‖²``."""
    return totals(_release, signal, gradient, free, box)


@kernel
def _aim(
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
            moves = inside | ((z[i] != 0) & ~_leaves(y[i], new, lower[i], upper[i]))
            p[i] = new if moves else 0.0


def aim(
    signal: np.ndarray, free: np.ndarray, direction: np.ndarray, box: Box, momenta: np.ndarray
) -> None:
    """Set ``p = z + momentum * p`` at the free entries that it does not push out, and else 0."""
    totals(_aim, signal, free, direction, box, momenta)


@reduction
def _bend_span(
    signal: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    correction: np.ndarray,
    box: Box,
    step: float,
    sums: np.ndarray,
) -> None:
    lower, upper = box
    bent = length = 0.0
    for i in range(len(signal)):
        move = step * direction[i] if step != 0 else 0.0
        wanted = signal[i] + move
        allowed = min(max(wanted, lower[i]), upper[i])
        point[i], correction[i] = allowed, allowed - wanted
        direction[i] = move + (allowed - wanted)
        bent += allowed != wanted
        length += np.float64(direction[i]) ** 2
    sums[0], sums[1] = bent, length


@kernel
def _bend(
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
        spans = signal[row][own], direction[row][own], point[row][own], correction[row][own]
        _bend_span(*spans, _limits(box, row, own.start, signal.shape[1]), steps[row], out)


def bend(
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
    return totals(_bend, signal, direction, point, correction, box, steps)[:2]
