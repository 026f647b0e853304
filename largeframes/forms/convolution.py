"""Convolutions of arrays that are zero beyond their edges: by stencil, or by FFT."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.signal

from largeframes import checks
from largeframes.forms.base import Form, Gram, Stationary
from largeframes.forms.fourier import written
from largeframes.kernels.stencil import Taps, apply_taps
from largeframes.kernels.transforms.fourier_plan import (
    FourierPlan,
    Route,
    fourier_plan,
    indices,
)
from largeframes.kernels.transforms.places import NOWHERE

#: Up to this many taps, a stencil is quicker than the FFT.
_MOST_TAPS = 50


def convolution(grid: tuple[int, ...], kernel: np.ndarray) -> Form:
    """Return ``y[i] = Σ_j kernel[centre + j] x[i - j]``. Every side of `kernel` is odd."""
    kernel = _trimmed(kernel, grid)
    if kernel.dtype.kind == "c" or np.count_nonzero(kernel) > _MOST_TAPS:
        return Convolution(grid, kernel)
    offsets = np.array(kernel.shape) // 2 - np.argwhere(kernel)
    starts, stops = np.maximum(-offsets, 0), np.minimum(grid - offsets, grid)
    return Stencil(grid, Taps(kernel[kernel != 0].astype(float), offsets, starts, stops))


def _trimmed(kernel: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return `kernel` without outer layers that are zero, or that reach no sample."""
    for axis, length in enumerate(grid):
        centre, others = kernel.shape[axis] // 2, (*range(axis), *range(axis + 1, len(grid)))
        used = np.flatnonzero(kernel.any(axis=others))
        reach = min(np.abs(used - centre).max(initial=0), length - 1)
        kernel = kernel[(*[slice(None)] * axis, slice(centre - reach, centre + reach + 1))]
    return kernel


class _Filter(Form):
    """A map of arrays on `grid` that is a convolution with `kernel`, at least off the edges."""

    grid: tuple[int, ...]
    kernel: np.ndarray

    def forward(self, x: np.ndarray) -> np.ndarray:
        return written(self, x, adjoint=False)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return written(self, c, adjoint=True)

    def gram(self, weights: np.ndarray) -> Gram | None:
        squares = convolution(self.grid, np.abs(self.kernel) ** 2)
        diagonal = squares.adjoint(np.broadcast_to(weights, (1, self.shape[0])))[0]
        # Round-off in the FFT must not pass for a measurement.
        return Gram(np.where(diagonal > 1e-13 * diagonal.max(), diagonal, 0), whole=False)

    def stationary(self, weights: np.ndarray) -> Stationary:
        lags = scipy.signal.fftconvolve(np.flip(self.kernel).conj(), self.kernel)
        return Stationary(self.grid, weights.mean() * lags)


class Stencil(_Filter):
    """A few real taps, each of which may hold in only a part of the grid."""

    transforms = ("stencil",)

    def __init__(self, grid: tuple[int, ...], taps: Taps) -> None:
        self.grid, self.taps = grid, taps
        self.shape = math.prod(grid), math.prod(grid)

    @cached_property
    def H(self) -> "Stencil":
        weights, offsets, starts, stops = self.taps
        return Stencil(self.grid, Taps(weights, -offsets, starts + offsets, stops + offsets))

    @cached_property
    def kernel(self) -> np.ndarray:  # type: ignore[override]
        """The taps that hold in the middle of the grid."""
        weights, offsets, starts, stops = self.taps
        middle, reach = np.array(self.grid) // 2, np.abs(offsets).max(axis=0, initial=0)
        holds = ((starts <= middle) & (middle < stops)).all(axis=1)
        kernel = np.zeros(2 * reach + 1)
        np.add.at(kernel, tuple((reach - offsets[holds]).T), weights[holds])
        return kernel

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        real = checks.precision(source.dtype)
        apply_taps(
            (self.H if adjoint else self).taps, self.grid, source.view(real), target.view(real)
        )
        return True

    def scaled(self, factor: float) -> "Stencil":
        return Stencil(self.grid, self.taps._replace(weights=factor * self.taps.weights))

    def added(self, other: Form) -> Form | None:
        if not (isinstance(other, Stencil) and other.grid == self.grid):
            return None
        return Stencil(
            self.grid, Taps(*map(np.concatenate, zip(self.taps, other.taps, strict=True)))
        )


class Convolution(_Filter):
    """A long or complex kernel, whose spectrum is kept, on a grid padded to fast lengths."""

    transforms = ("convolution",)

    def __init__(self, grid: tuple[int, ...], kernel: np.ndarray) -> None:
        self.grid, self.kernel, self.is_complex = grid, kernel, kernel.dtype.kind == "c"
        self.shape = math.prod(grid), math.prod(grid)
        self._routes: dict[np.dtype, tuple[FourierPlan, Route]] = {}

    @property
    def H(self) -> "Convolution":
        return Convolution(self.grid, np.flip(self.kernel).conj())

    def scaled(self, factor: float) -> "Convolution":
        return Convolution(self.grid, factor * self.kernel)

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        if self.is_complex and source.dtype.kind != "c":
            return False
        if source.dtype not in self._routes:
            self._routes[source.dtype] = self._route(source.dtype)
        plan, route = self._routes[source.dtype]
        for row, out in zip(source.view(plan.real), target.view(plan.real), strict=True):
            plan.filter(row, out, [route], adjoint)
        return True

    def _route(self, dtype: np.dtype) -> tuple[FourierPlan, Route]:
        reaches, numbers = [side // 2 for side in self.kernel.shape], indices(self.grid)
        axes = tuple(axis for axis, reach in enumerate(reaches) if reach)
        # The circle must be long enough that nothing wraps round into the samples.
        lengths = [length + reach for length, reach in zip(self.grid, reaches, strict=True)]
        if dtype.kind == "c":
            inlets = outlets = [2 * numbers, 2 * numbers + 1]
        else:
            inlets, outlets, lengths = _in_halves(numbers, reaches, lengths)
        grid = tuple(
            scipy.fft.next_fast_len(length, real=True) if axis in axes else length
            for axis, length in enumerate(lengths)
        )
        plan = fourier_plan(grid, axes, checks.precision(dtype))
        inlet = plan.sample_places(*(embedded(part, grid) for part in inlets))
        outlet = inlet
        if outlets is not inlets:
            outlet = plan.sample_places(*(embedded(part, grid) for part in outlets))
        return plan, Route(inlet, self._symbol(plan, axes), outlet)

    def _symbol(self, plan: FourierPlan, axes: tuple[int, ...]) -> np.ndarray:
        numbers, shifts = 2 * indices(self.kernel.shape), [-(n // 2) for n in self.kernel.shape]
        sides = [length if axis in axes else 1 for axis, length in enumerate(plan.grid)]
        # A kernel longer than the circle cannot occur, as it reaches less far than the samples.
        real = np.roll(embedded(numbers, sides, 2 * NOWHERE), shifts, range(numbers.ndim))
        real = np.broadcast_to(real, plan.grid)
        values = np.ascontiguousarray(self.kernel, checks.with_field(plan.real, True))
        return plan.symbol(values.view(plan.real).ravel(), plan.sample_places(real, real + 1))


def _in_halves(
    numbers: np.ndarray, reaches: list[int], lengths: list[int]
) -> tuple[list[np.ndarray], list[np.ndarray], list[int]]:
    """Make a real array's two halves the parts of a complex one, which a real kernel keeps apart.

    Return where each part is read, with the overlap that it needs, where it is written, and the
    least lengths of the circle.
    """
    halved = [-(-n // 2) + 2 * reach for n, reach in zip(numbers.shape, reaches, strict=True)]
    axis = int(np.argmin(np.divide(halved, lengths)))
    length, reach = numbers.shape[axis], reaches[axis]
    if halved[axis] >= lengths[axis]:
        whole = [numbers, np.full_like(numbers, NOWHERE)]
        return whole, whole, lengths
    half, along = -(-length // 2), np.arange(halved[axis]) - reach

    def part(start: int, margin: int) -> np.ndarray:
        wanted = (-margin <= along) & (along < half + margin)
        wanted &= (along + start >= 0) & (along + start < length)
        taken = numbers.take(along + start, axis, mode="clip")
        taken[(*[slice(None)] * axis, ~wanted)] = NOWHERE
        return taken

    inlets, outlets = ([part(start, margin) for start in (0, half)] for margin in (reach, 0))
    return inlets, outlets, [*lengths[:axis], halved[axis], *lengths[axis + 1 :]]


def embedded(numbers: np.ndarray, grid: Sequence[int], padding: int = NOWHERE) -> np.ndarray:
    """Return `numbers` in the first corner of a larger `grid`."""
    result = np.full(grid, padding, numbers.dtype)
    result[tuple(map(slice, numbers.shape))] = numbers
    return result
