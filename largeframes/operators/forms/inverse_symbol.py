"""Preconditioning a convolution by the inverse of a circulant that is near it."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from largeframes.kernels.runtime import jit
from largeframes.kernels.runtime.pool import threads_for
from largeframes.kernels.transforms.fourier_plan import Route, indices
from largeframes.operators.forms.base import Form, SelfAdjoint, Stationary
from largeframes.operators.forms.convolution import embedded
from largeframes.operators.forms.foreign import by_parts
from largeframes.operators.forms.fourier import Circulant, Fourier, written
from largeframes.operators.forms.pointwise import Selection

#: The larger of these shares is added to a symbol before it is inverted. Edges and erasures leak
#: into the frequencies where it is small, so inverting it fully there does harm.
_FLOOR_OF_MEAN = 0.03
_FLOOR_OF_PEAK = 0.001

#: A symbol that spans less than this factor saves fewer iterations than its transforms cost.
_WORTHWHILE = 20


def inverse_symbol(stationary: Stationary) -> Form | None:
    """Return a positive definite approximate inverse of a convolution, if it is worth it."""
    metric = metric_of(stationary, _FLOOR_OF_MEAN, _FLOOR_OF_PEAK)
    return metric and metric.inverse


class Metric(NamedTuple):
    """A damped convolution whose symbol is at least 1, and about its inverse."""

    convolution: Form
    inverse: Form


def metric_of(stationary: Stationary, of_mean: float, of_peak: float) -> Metric | None:
    """Return nothing if it would differ little from the identity.

    A short kernel gets a circle on which the ends of the grid stay apart. A long one is tapered
    to fit, which gives T. Chan's optimal circulant (1988).
    """
    grid, lags = stationary
    halved = lags.dtype.kind == "f" and lags.shape[0] <= grid[0]
    circle = []
    for axis, length in enumerate(grid):
        reach = lags.shape[axis] // 2
        offsets = along(np.arange(-reach, reach + 1), axis, len(grid))
        if 2 * reach >= length:
            lags = lags * np.maximum(1 - np.abs(offsets) / length, 0)
            circle.append(scipy.fft.next_fast_len(length, real=True))
        elif halved and axis == 0:
            circle.append(scipy.fft.next_fast_len(-(-(length + reach) // 2), real=True))
            lags = lags * _turns(offsets, circle[0])
        else:
            circle.append(scipy.fft.next_fast_len(length + reach, real=True))
        lags = _wrapped(lags, axis, circle[-1])
    symbol = np.maximum(scipy.fft.fftn(lags, workers=threads_for(lags.size)).real, 0)
    symbol += max(of_mean * symbol.mean(), of_peak * symbol.max())
    if not (jit.ENABLED and symbol.max() > _WORTHWHILE * symbol.min()):
        return None
    fourier = Fourier(tuple(circle), tuple(range(len(grid))))
    symbol /= symbol.min()
    if halved:
        return Metric(*(_SkewCirculant(grid, fourier, each) for each in (symbol, 1 / symbol)))
    rows = np.arange(symbol.size).reshape(circle)[tuple(map(slice, grid))].ravel()
    padding = Selection((symbol.size, len(rows)), rows, distinct=True)
    return Metric(*(Circulant(fourier, [(each, padding)]) for each in (symbol, 1 / symbol)))


class _SkewCirculant(SelfAdjoint):
    """A real filter at half the cost, as it changes sign where it wraps round the first axis.

    Then the two halves of that axis can be the parts of one complex array, which is turned by a
    quarter circle along its length. Padding makes the change of sign harmless.
    """

    transforms = ("FFT",)

    def __init__(self, grid: tuple[int, ...], fourier: Fourier, symbol: np.ndarray) -> None:
        self._grid, self._fourier, self._symbol = grid, fourier, symbol
        self.shape = math.prod(grid), math.prod(grid)
        self._routes: dict[np.dtype, Route] = {}

    def forward(self, x: np.ndarray) -> np.ndarray:
        return by_parts(self.forward, x) if x.dtype.kind == "c" else written(self, x, adjoint=False)

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        if source.dtype.kind == "c":
            return False
        if source.dtype not in self._routes:
            self._routes[source.dtype] = self._route(source.dtype)
        for row, out in zip(source, target, strict=True):
            self._fourier.plan(source.dtype).filter(row, out, [self._routes[source.dtype]])
        return True

    def _route(self, real: np.dtype) -> Route:
        plan, (half, *others) = self._fourier.plan(real), self._fourier.grid
        numbers = embedded(indices(self._grid), (2 * half, *others))
        places = plan.sample_places(numbers[:half], numbers[half:])
        turns = np.broadcast_to(along(_turns(np.arange(half), half), 0, numbers.ndim), plan.grid)
        return Route(
            places, plan.spectrum_factors(self._symbol), places, plan.sample_factors(turns)
        )


def _turns(offsets: np.ndarray, half: int) -> np.ndarray:
    return np.exp(0.5j * np.pi / half * offsets)


def along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """Shape a flat array so that it broadcasts along one of `ndim` axes."""
    return values.reshape(-1, *[1] * (ndim - 1 - axis))


def _wrapped(lags: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Return centred `lags` wound round a circle along one axis, with lag 0 first."""
    lags = np.moveaxis(lags, axis, 0)
    result, reach = np.zeros((length, *lags.shape[1:]), lags.dtype), len(lags) // 2
    used = min(reach, length - 1)
    result[: used + 1] = lags[reach : reach + used + 1]
    result[length - used :] += lags[reach - used : reach]
    return np.moveaxis(result, 0, axis)
