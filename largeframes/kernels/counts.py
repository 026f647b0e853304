"""The proximal map of the Poisson loss."""

import numpy as np

from largeframes.kernels.rows import chunk, totals
from largeframes.kernels.runtime.jit import helper, kernel
from largeframes.support.kinds import ERASED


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
