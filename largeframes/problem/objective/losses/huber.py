"""A loss that wild coefficients cannot dominate."""

from dataclasses import dataclass

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.objective.losses.base import (
    Linearised,
    Loss,
    interval_sums,
    is_active,
    to_residual,
)
from largeframes.problem.objective.term import Context, radial_hessian
from largeframes.support import checks

#: Beyond the threshold there is no curvature. A line search is given this share of the secant's.
_MIN_CURVATURE = 1e-3


@dataclass(frozen=True, eq=False)
class Huber(Loss):
    r"""Huber's loss: squares for small residuals, and absolute values for large ones.

    .. math:: \sum_j h(|r_j|), \qquad h(t) = \begin{cases} t^2/2 & t \le \delta \\
              \delta t - \delta^2/2 & t > \delta \end{cases}

    The residual :math:`r` is that of `reconstruct`, with its weights and intervals. A complex one
    counts by its modulus.

    Parameters
    ----------
    threshold : float
        :math:`\delta`, in the units of the weighted coefficients. About 1.35 standard deviations
        of the noise is usual.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.reconstruct(np.ones((5, 1)), [1, 1, 1, 1, 50], loss=lf.Huber(0.1)).x.round(3)
    array([1.025])
    """

    threshold: float

    is_smooth = True

    def __post_init__(self) -> None:
        checks.number("threshold", self.threshold, positive=True)

    @property
    def linear_from(self) -> float:
        return self.threshold

    def _clip(
        self, residual: np.ndarray, widening: np.ndarray | float, context: Context
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of each value that the threshold leaves, and twice the loss."""
        moduli = np.abs(context.space.values(residual))
        limits = (self.threshold * context.data.scales * widening)[:, None].astype(moduli.dtype)
        kept = np.minimum(moduli, limits)
        shares = (limits / np.maximum(moduli, limits)).repeat(context.space.parts, axis=1)
        return shares, rows.dot(kept, 2 * moduli - kept)

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        misfit = to_residual(values, context.data)
        values *= self._clip(values, 1 + 1 / steps, context)[0]
        return misfit

    def dual_factors(self, sums: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        return -steps / (1 + steps)

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        own = interval_sums(image, dual, context.data)
        value = self._clip(image, 1.0, context)[1] / 2
        return np.array(own._replace(value=value, gap=own.gap + value + own.squared_dual / 2))

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        to_residual(residual := values.copy(), context.data)
        parts, slope = context.space.parts, step / (1 + step)
        shares = self._clip(residual, 1 / slope, context)[0][0, ::parts]
        active = (matrix * is_active(residual, context.data).T).reshape(len(shares), parts, -1)
        across, along = slope * shares, slope * (shares == 1)
        return radial_hessian(residual.reshape(-1, parts), active, across, along)

    def linearised(self, image: np.ndarray, context: Context) -> Linearised:
        residual, _, active = super().linearised(image, context)
        shares = self._clip(residual, 1.0, context)[0]
        return Linearised(residual, residual * shares, active & (shares == 1))

    def along(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        data, residual = context.data, change.copy()
        rows.update(deviation.copy(), residual, data.kinds, data.widths, steps)
        shares, value = self._clip(residual, 1.0, context)
        slopes = np.where(shares == 1, change, _MIN_CURVATURE * shares * change)
        curvature = rows.dot(slopes * is_active(residual, data), change)
        return np.array([rows.dot(residual * shares, change), curvature, value])

    def update(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        rows.update(deviation, change, context.data.kinds, context.data.widths, steps)
        shares, value = self._clip(change, 1.0, context)
        change *= shares
        return value
