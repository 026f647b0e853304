"""The loss for counts."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kl_div

from largeframes.kernels import counts, rows
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import (
    Linearised,
    Loss,
    interval_sums,
    is_active,
    to_residual,
)
from largeframes.problem.objective.penalty import for_each_entry
from largeframes.problem.objective.term import Context
from largeframes.support import checks
from largeframes.support.kinds import ERASED

#: A mean below this share of its count is taken to be that, so that no logarithm is infinite.
_MIN_SHARE = 1e-12

#: For its variance, a mean is taken to be at least this share of its count.
_MIN_VARIANCE = 0.02


@dataclass(frozen=True, eq=False)
class Poisson(Loss):
    r"""The negative log-likelihood of counts, such as photons.

    .. math:: \frac1g \sum_j \Big( m_j - c_j + c_j \log \frac{c_j}{m_j} \Big), \qquad
              m = T y + b

    Each :math:`c_j / g` is a count with the mean :math:`m_j / g`. A saturated one costs this only
    while its mean is below the limit, and an erased one nothing. ``weights`` multiply each term by
    their square. ``within`` defaults to ``(0, None)``.

    Parameters
    ----------
    gain : float
        :math:`g`: what one count adds to a coefficient. Subtract a camera's fixed offset first.
    background : float or array_like
        :math:`b`: the mean of the coefficients without any signal, in their units.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.reconstruct(np.ones((3, 1)), [0, 4, 11], loss=lf.Poisson(background=2.0)).x.round(3)
    array([3.])
    """

    gain: float = 1.0
    background: ArrayLike = 0.0

    is_for_counts = True

    def __post_init__(self) -> None:
        checks.number("gain", self.gain, positive=True)
        background = checks.numeric_array("background", self.background)
        if background.dtype.kind == "c" or not (np.isfinite(background) & (background >= 0)).all():
            raise ValueError("background must be real, finite and not negative")

    def for_shape(self, dimsd: tuple[int, ...] | None) -> "Poisson":
        background = np.asarray(self.background, float)
        if dimsd is None and background.ndim:
            raise ValueError("with a SplitFrame, background must be one number")
        return replace(self, background=for_each_entry("background", background, dimsd or ()))

    def offset(self, data: Measurements) -> np.ndarray:
        scaled = data.scales[:, None] * np.asarray(self.background)
        return (scaled if data.weights is None else scaled * data.weights).astype(
            data.targets.dtype
        )

    def _factors(self, data: Measurements) -> np.ndarray:
        """Return what multiplies each scaled and weighted term."""
        factors = data.scales[:, None] / self.gain
        return factors if data.weights is None else factors * data.weights

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        data = context.data
        values += self.offset(data)
        misfit = to_residual(residual := values.copy(), data)
        counts.subtract_prox(values, residual, data.kinds, self._factors(data) / steps[:, None])
        return misfit

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        data, factors = context.data, self._factors(context.data)
        image += self.offset(data)
        means = image.astype(float)
        own = interval_sums(image, dual, data)
        measured = np.maximum(means + image, 0) * (data.kinds != ERASED)
        shortfall = np.maximum(-means, 0) * (data.kinds != ERASED)
        means = np.where(data.kinds == ERASED, 0, np.maximum(means, _MIN_SHARE * measured))
        value = (factors * kl_div(measured, means)).sum(axis=1)
        # The dual stands for the mean c / shares, and this is how far that is from the true one.
        shares = np.maximum(1 - _ratio(dual, factors), _MIN_SHARE)
        gap = factors * (kl_div(measured, means * shares) + shares * shortfall)
        slack = own.gap - rows.dot(dual, image)
        return np.array(own._replace(value=value, gap=gap.sum(axis=1) + slack))

    def along(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        """The value is left at 0, as a line search does without it, and its logarithm is slow."""
        data = context.data
        return counts.along(deviation, change, self._measured(data), data.scales, steps, False)

    def update(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        data = context.data
        return counts.along(deviation, change, self._measured(data), data.scales, steps, True)[2]

    def _measured(self, data: Measurements) -> tuple:
        def for_kernel(values: np.ndarray) -> np.ndarray:
            size = values.shape[1] if values.shape[1] > 1 else min(data.kinds.shape[1], rows.CHUNK)
            return np.array(
                np.broadcast_to(values, (len(values), size)), data.targets.dtype, order="C"
            )

        shared = for_kernel(self.offset(data)), for_kernel(self._factors(data))
        return data.targets, data.kinds, data.half_steps, *shared

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        data, means = context.data, values + self.offset(context.data)
        to_residual(residual := means.copy(), data)
        reach = self._factors(data) / step
        root = np.sqrt((means - reach) ** 2 + 4 * reach * np.maximum(means + residual, 0))
        active = is_active(residual, data) | ((means < 0) & (data.kinds != ERASED))
        slopes = active * step * (1 - _ratio(means - reach, root)) / 2
        return matrix.T @ (slopes.T * matrix)

    def spread(self, data: Measurements) -> np.ndarray:
        scaled = np.where(data.kinds == ERASED, 0, data.targets) * data.scales[:, None]
        return np.sqrt(_ratio(scaled, self._factors(data)))

    def typical_curvature(self, data: Measurements) -> np.ndarray:
        whole = data.gathered()
        variances = np.square(self.spread(whole)).sum(axis=1, dtype=float)
        return np.where(variances > 0, _ratio(np.count_nonzero(whole.kinds, axis=1), variances), 1)

    def deviances(self, image: np.ndarray, context: Context) -> np.ndarray:
        data = context.data
        means = np.maximum(image + self.offset(data), 0)
        to_residual(residual := means.copy(), data)
        measured = np.maximum(means.astype(float) + residual, 0)
        costs = kl_div(measured, np.maximum(means, _MIN_SHARE * measured))
        return np.sqrt(2 * self._factors(data) * np.maximum(costs, 0))

    def linearised(self, image: np.ndarray, context: Context) -> Linearised:
        data, means = context.data, image + self.offset(context.data)
        to_residual(residual := means.copy(), data)
        means = np.maximum(means, _MIN_VARIANCE * (means + residual))
        information = _ratio(self._factors(data), means)
        return Linearised(
            residual, residual * np.sqrt(information), information * is_active(residual, data)
        )


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Divide, giving 0 where the denominator is not positive."""
    return numerators / np.where(denominators > 0, denominators, np.inf)
