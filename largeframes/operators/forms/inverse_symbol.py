"""Preconditioning a convolution by the inverse of a circulant that is near it."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from largeframes.kernels.runtime import jit
from largeframes.kernels.runtime.pool import threads_for
from largeframes.kernels.transforms.fourier_plan import FourierPlan, Route, indices
from largeframes.kernels.transforms.places import NOWHERE
from largeframes.operators.forms.base import ONE, Form, SelfAdjoint, Stationary
from largeframes.operators.forms.convolution import embedded
from largeframes.operators.forms.foreign import by_parts
from largeframes.operators.forms.fourier import Fourier, written
from largeframes.support import checks

#: The larger of these shares is added to a symbol before it is inverted. Edges and erasures leak
#: into the frequencies where it is small, so inverting it fully there does harm.
_FLOOR_OF_MEAN = 0.03
_FLOOR_OF_PEAK = 0.001

#: A symbol that spans less than this factor saves fewer iterations than its transforms cost.
_WORTHWHILE = 20


def inverse_symbol(stationary: Stationary) -> Form | None:
    """Return a positive definite approximate inverse of a convolution, if it is worth it."""
    circle = Circle([stationary], is_real=True)
    symbol = circle.symbol(stationary)
    symbol += max(_FLOOR_OF_MEAN * symbol.mean(), _FLOOR_OF_PEAK * symbol.max())
    return circle.filter(symbol.min() / symbol) if is_worthwhile(symbol) else None


def is_worthwhile(symbol: np.ndarray) -> bool:
    return jit.ENABLED and bool(symbol.max() > _WORTHWHILE * symbol.min())


class Circle:
    """The periodic grid on which some convolutions, of one grid, become products of symbols.

    It is so long that the ends of the grid stay apart. A kernel that is too long for that is
    tapered to fit, which gives T. Chan's optimal circulant (1988).

    A real filter takes half the cost if it changes sign where it wraps round the first axis. Then
    the two halves of that axis can be the parts of one complex array, which is turned by a quarter
    circle along its length. The padding makes the change of sign harmless.
    """

    def __init__(
        self, convolutions: Sequence[Stationary], is_real: bool, is_compiled: bool = True
    ) -> None:
        self.is_compiled = is_compiled  #: else SciPy takes the transforms
        self.grid = grid = convolutions[0].grid
        reaches = np.max([each.lags.shape for each in convolutions], axis=0) // 2
        lengths = [n + int(reach) * (2 * reach < n) for n, reach in zip(grid, reaches, strict=True)]
        is_real &= all(each.lags.dtype.kind == "f" for each in convolutions)
        self.is_halved = bool(is_compiled and is_real and 2 * reaches[0] < grid[0])
        if self.is_halved:
            lengths[0] = -(-lengths[0] // 2)
        self._lengths = tuple(scipy.fft.next_fast_len(int(n), real=True) for n in lengths)
        self._fourier = Fourier(self._lengths, tuple(range(len(grid))))
        self._routes: dict[np.dtype, Route] = {}

    def symbol(self, convolution: Stationary) -> np.ndarray:
        lags = convolution.lags
        for axis, (length, circle) in enumerate(zip(self.grid, self._lengths, strict=True)):
            reach = lags.shape[axis] // 2
            offsets = along(np.arange(-reach, reach + 1), axis, lags.ndim)
            if 2 * reach >= length:
                lags = lags * np.maximum(1 - np.abs(offsets) / length, 0)
            elif self.is_halved and axis == 0:
                lags = lags * _turns(offsets, circle)
            lags = _wrapped(lags, axis, circle)
        return np.maximum(scipy.fft.fftn(lags, workers=threads_for(lags.size)).real, 0)

    def filter(self, symbol: np.ndarray) -> Form:
        return (
            _CircularFilter(self, symbol) if self.is_compiled else _PlainFilter(self.grid, symbol)
        )

    def route(self, symbol: np.ndarray, dtype: np.dtype) -> tuple[FourierPlan, Route]:
        """Filters share their tables of places, which take longer to make than a symbol's."""
        plan = self._fourier.plan(checks.precision(dtype))
        if dtype not in self._routes:
            self._routes[dtype] = self._route_without_symbol(plan, dtype.kind == "c")
        return plan, self._routes[dtype]._replace(symbol=plan.spectrum_factors(symbol))

    def _route_without_symbol(self, plan: FourierPlan, is_complex: bool) -> Route:
        (first, *others), turns = self._lengths, None
        numbers = embedded(indices(self.grid), (first * (1 + self.is_halved), *others))
        if self.is_halved:
            places = plan.sample_places(numbers[:first], numbers[first:])
            factors = along(_turns(np.arange(first), first), 0, numbers.ndim)
            turns = plan.sample_factors(np.broadcast_to(factors, plan.grid))
        elif is_complex:
            places = plan.sample_places(2 * numbers, 2 * numbers + 1)
        else:
            places = plan.sample_places(numbers, np.full_like(numbers, NOWHERE))
        return Route(places, ONE, places, turns)


class _PlainFilter(SelfAdjoint):
    is_complex = True

    def __init__(self, grid: tuple[int, ...], symbol: np.ndarray) -> None:
        self._grid, self._symbol, self.shape = grid, symbol, (math.prod(grid), math.prod(grid))

    def forward(self, x: np.ndarray) -> np.ndarray:
        axes = range(1, len(self._grid) + 1)
        spectrum = scipy.fft.fftn(x.reshape(len(x), *self._grid), self._symbol.shape, axes)
        spectrum *= self._symbol
        whole = scipy.fft.ifftn(spectrum, axes=axes, overwrite_x=True)
        return whole[:, *map(slice, self._grid)].reshape(x.shape)


class _CircularFilter(SelfAdjoint):
    transforms = ("FFT",)

    def __init__(self, circle: Circle, symbol: np.ndarray) -> None:
        self._circle, self._symbol, self.is_complex = circle, symbol, not circle.is_halved
        self.shape = math.prod(circle.grid), math.prod(circle.grid)
        self._routes: dict[np.dtype, tuple[FourierPlan, Route]] = {}

    def forward(self, x: np.ndarray) -> np.ndarray:
        if x.dtype.kind == "c" and self._circle.is_halved:
            return by_parts(self.forward, x)
        return written(self, x, adjoint=False)

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        if source.dtype.kind == "c" and self._circle.is_halved:
            return False
        if source.dtype not in self._routes:
            self._routes[source.dtype] = self._circle.route(self._symbol, source.dtype)
        plan, route = self._routes[source.dtype]
        for row, out in zip(source.view(plan.real), target.view(plan.real), strict=True):
            plan.filter(row, out, [route])
        return True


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
