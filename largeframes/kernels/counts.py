"""The Poisson loss: its proximal map, and its values along a line."""

import numpy as np

from largeframes.kernels.residuals import Widths, residual_of, widths_at
from largeframes.kernels.rows import chunk, totals
from largeframes.kernels.runtime.jit import helper, kernel, reduction
from largeframes.kernels.shrinkage import offset_of
from largeframes.support.kinds import ERASED

#: Below this share of its count, the loss of a mean is continued as a parabola.
MIN_MEAN = 1e-3


@helper
def _move(mean: float, residual: float, reach: float) -> float:
    """Solve ``δ² + (mean + reach) δ = reach · residual``, by the root that loses no digits."""
    residual = max(residual, -mean)  # no count is negative
    linear, constant = mean + reach, reach * residual
    root = np.sqrt(max(linear * linear + 4 * constant, 0.0))
    return 2 * constant / (linear + root) if linear > 0 else (root - linear) / 2


@kernel
def _subtract_prox(
    first: int,
    last: int,
    sums: np.ndarray,
    means: np.ndarray,
    residuals: np.ndarray,
    kinds: np.ndarray,
    reaches: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        out, residual, kind = means[row][own], residuals[row][own], kinds[row][own]
        shared, each = reaches[row, 0], reaches[row][own]
        for i in range(len(out)):
            reach = shared if reaches.shape[1] == 1 else each[i]
            move = _move(np.float64(out[i]), np.float64(residual[i]), reach)
            out[i] = -move if kind[i] != ERASED else 0.0


def subtract_prox(
    means: np.ndarray, residuals: np.ndarray, kinds: np.ndarray, reaches: np.ndarray
) -> None:
    """Take from `means` the proximal map of ``reach · (m - c log m)``, with ``c = m + r``.

    `reaches` has one column, or one for each mean.
    """
    totals(_subtract_prox, means, residuals, kinds, reaches)


@helper
def _derivatives(count: float, residual: float, is_active: bool) -> tuple[float, float]:
    """Return minus the first derivative of ``m - c log m``, and the second."""
    mean = count - residual
    inverse = 1 / max(mean, MIN_MEAN * count, 1e-100)
    curvature = count * inverse * inverse
    descent = count * inverse - 1 + curvature * max(MIN_MEAN * count - mean, 0.0)
    return (descent, curvature) if is_active else (0.0, 0.0)


@reduction
def _along_piece(
    deviation: np.ndarray,
    change: np.ndarray,
    measured: tuple,
    scale: float,
    step: float,
    commits: bool,
    sums: np.ndarray,
) -> None:
    targets, kinds, widths, offsets, factors = measured
    slope = curvature = value = 0.0
    if commits:
        for i in range(len(deviation)):
            deviation[i] -= step * change[i] if step != 0 else 0.0
            distance = np.float64(deviation[i]) - offsets[i]
            residual, is_active = residual_of(distance, kinds[i], widths, i)
            count = scale * targets[i] + (residual - distance)
            change[i] = factors[i] * _derivatives(count, residual, is_active)[0]
            if is_active:
                mean = max(count - residual, MIN_MEAN * count)
                value += factors[i] * (
                    (count * np.log(count / mean) if count > 0 else 0) - residual
                )
    else:
        for i in range(len(deviation)):
            distance = deviation[i] - step * change[i] - offsets[i]
            residual, is_active = residual_of(distance, kinds[i], widths, i)
            count = scale * targets[i] + (residual - distance)
            descent, bend = _derivatives(count, residual, is_active)
            slope += factors[i] * descent * change[i]
            curvature += factors[i] * bend * change[i] * change[i]
    sums[0], sums[1], sums[2] = slope, curvature, 2 * value


@kernel
def _along(
    first: int,
    last: int,
    sums: np.ndarray,
    deviation: np.ndarray,
    change: np.ndarray,
    measured: tuple,
    scales: np.ndarray,
    steps: np.ndarray,
    commits: bool,
) -> None:
    targets, kinds, widths, offsets, factors = measured
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        piece = (
            targets[row][own],
            kinds[row][own],
            widths_at(widths_at(widths, row), own),
            offsets[row][offset_of(offsets[row], own.start, kinds.shape[1]) :],
            factors[row][offset_of(factors[row], own.start, kinds.shape[1]) :],
        )
        values = deviation[row][own], change[row][own]
        _along_piece(*values, piece, scales[row], steps[row], commits, out)


def along(
    deviation: np.ndarray,
    change: np.ndarray,
    measured: tuple[np.ndarray, np.ndarray, Widths, np.ndarray, np.ndarray],
    scales: np.ndarray,
    steps: np.ndarray,
    commits: bool,
) -> np.ndarray:
    """Return minus the slope and the curvature at the `steps`; or take them, and return the value.

    `measured` has the targets, their kinds and widths, the background, and each term's factor.
    The last two may repeat a constant.
    """
    return totals(_along, deviation, change, measured, scales, steps, commits)
