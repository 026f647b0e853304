"""What a trial shows of errors that are not white noise, which cross-validation assumes."""

import math
from functools import cached_property

import numpy as np
import scipy.ndimage

from largeframes.operators.forms.convolution import Filter
from largeframes.operators.forms.pointwise import Selection
from largeframes.problem.definition import Problem
from largeframes.solvers.diagnostics.correlation import correlations, covariances, kurtosis

#: By chance, each lag adds up to this to the `colour`, over the values that the fit leaves free.
_CHANCE = 4

_MAX_LEVERAGE = 0.999

#: A kernel is a blur if its negative taps leave this share of it.
_MIN_NET_SHARE = 0.8

#: A stretch has about so many values, and this share of them are quiet.
_STRETCH = 150
_QUIET = 0.05

#: Detail is what differs from the mean of so many neighbours on each axis.
_NEIGHBOURS = 7


class Whiteness:
    """Compares a `residual` with the one that white noise would leave.

    A fit bends even white noise, by taking the part that it can follow. The `response` of the fit
    to a white `probe` shows how. All three are patches.
    """

    def __init__(self, residual: np.ndarray, probe: np.ndarray, response: np.ndarray) -> None:
        self._residual, self._probe, self._response = residual, probe, response

    @cached_property
    def _lags(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The correlations beyond those of white noise, the fit's kernel, and its leverage."""
        kernel = covariances(self._probe, self._response) / (np.mean(self._probe**2) or 1)
        middle = len(kernel) // 2
        leverage = min(float(kernel[middle]), _MAX_LEVERAGE)
        excess = correlations(self._residual) + kernel / (1 - leverage)
        excess[middle] = kernel[middle] = 0
        return excess, kernel, leverage

    @property
    def colour(self) -> float:
        """The sum of their squares, less what chance explains."""
        excess, _, leverage = self._lags
        count = int(np.count_nonzero(self._residual)) or 1
        chance = _CHANCE / (count * (1 - leverage))
        return float(excess @ excess - chance * len(excess))

    @property
    def excess(self) -> float:
        """How much more the residual holds at the frequencies that the fit follows."""
        excess, kernel, _ = self._lags
        return max(float(excess @ kernel) / (math.sqrt(kernel @ kernel) or 1), 0)

    @property
    def evenness(self) -> float:
        """The energy of the residual's quiet stretches, over the mean. Noise is everywhere."""
        squares = self._residual**2
        sides = 1, *[round(_STRETCH ** (1 / (squares.ndim - 1)))] * (squares.ndim - 1)
        energies = scipy.ndimage.uniform_filter(squares, sides)[squares > 0]
        return float(np.quantile(energies, _QUIET) / energies.mean()) if len(energies) else 0.0

    @property
    def kurtosis(self) -> float:
        return kurtosis(self._residual)


def blur_of(problem: Problem) -> Filter | None:
    """Return the frame's last factor, if the frame only blurs a series or a picture."""
    *outer, blur = problem.frame.form.factors
    if not (isinstance(blur, Filter) and len(blur.grid) == len(problem.grid) <= 2):
        return None
    is_plain = all(isinstance(each, Selection) and each.is_unscaled for each in outer)
    if not is_plain or problem.data.summary.is_weighted or problem.frame.range.parts == 2:
        return None
    return blur if blur.kernel.sum() > _MIN_NET_SHARE * np.abs(blur.kernel).sum() else None


def variation(pictures: np.ndarray) -> np.ndarray:
    """Return the mean step between neighbours in each of the `pictures`."""
    axes = tuple(range(1, pictures.ndim))
    steps = (np.diff(pictures, axis=axis) for axis in axes if pictures.shape[axis] > 1)
    return sum((np.abs(each).mean(axis=axes, dtype=float) for each in steps), np.zeros(1))


def skewness_of_detail(pictures: np.ndarray) -> float:
    """Return about 0 for ripples and textures, and far more for points of light."""
    sizes = 1, *[_NEIGHBOURS] * (pictures.ndim - 1)
    detail = pictures - scipy.ndimage.uniform_filter(pictures.astype(float), sizes)
    return abs(float(np.mean((detail / (detail.std() or 1)) ** 3)))
