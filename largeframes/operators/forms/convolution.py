"""Convolutions of arrays that are zero beyond their edges, and Bluestein's FFT, which is one."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal

from largeframes.kernels.stencil import TapPlan, Taps
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.fourier_plan import FourierPlan, Route, fourier_plan, indices
from largeframes.kernels.transforms.places import NOWHERE
from largeframes.operators.forms.base import (
    Adjoint,
    Form,
    Gram,
    Stationary,
    is_constant,
    spread_evenly,
)
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.fourier import Fourier, written
from largeframes.operators.forms.pointwise import Selection
from largeframes.support import checks

#: Up to this many taps, a stencil is quicker than the FFT.
_MAX_STENCIL_TAPS = 50

#: Beyond its core, a kernel has this share of its energy on each axis.
_HAZE = 0.02
_MIN_CORE_REACH = 8

#: Below this share of the largest, an entry of a diagonal may be round-off.
_FAINT = 1e-13

Window = tuple[slice, ...]
#: For each axis, the samples that a signal has before the data and after them.
Margins = tuple[tuple[int, int], ...]


def convolution(grid: tuple[int, ...], kernel: np.ndarray) -> Form:
    """Return ``y[i] = Σ_j kernel[centre + j] x[i - j]``. Every side of `kernel` is odd."""
    kernel = _trimmed(kernel, grid)
    if kernel.dtype.kind == "c" or np.count_nonzero(kernel) > _MAX_STENCIL_TAPS:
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


class Filter(Form):
    """A map of arrays on `grid` that is a convolution with `kernel`, at least off the edges."""

    grid: tuple[int, ...]
    kernel: np.ndarray
    advice = "Check the kernel's width and orientation, the model of the edges, and any background."

    @property
    def output_grid(self) -> tuple[int, ...]:
        return self.grid

    def forward(self, x: np.ndarray) -> np.ndarray:
        return written(self, x, adjoint=False)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return written(self, c, adjoint=True)

    def gram(self, weights: np.ndarray) -> Gram | None:
        on_grid = np.broadcast_to(weights, self.shape[0]).reshape(self.grid).astype(float)
        squares = np.flip(np.abs(self.kernel) ** 2)
        diagonal = scipy.signal.fftconvolve(on_grid, squares, "same").ravel()
        # Round-off in the FFT must not pass for a measurement.
        return Gram(np.where(diagonal > _FAINT * diagonal.max(), diagonal, 0), whole=False)

    def stationary(self, weights: np.ndarray) -> Stationary:
        lags = scipy.signal.fftconvolve(np.flip(self.kernel).conj(), self.kernel)
        return Stationary(self.grid, weights.mean() * lags)


class Stencil(Filter):
    """A few real taps, each of which may hold in only a part of the grid."""

    transforms = ("stencil",)

    def __init__(self, grid: tuple[int, ...], taps: Taps) -> None:
        self.grid, self.taps, self._plan = grid, taps, TapPlan(taps, grid)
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
        (self.H if adjoint else self)._plan.apply(source.view(real), target.view(real))
        return True

    def scaled(self, factor: float) -> "Stencil":
        return Stencil(self.grid, self.taps._replace(weights=factor * self.taps.weights))

    def added(self, other: Form) -> Form | None:
        if not (isinstance(other, Stencil) and other.grid == self.grid):
            return None
        taps = Taps(*map(np.concatenate, zip(self.taps, other.taps, strict=True)))
        return Stencil(self.grid, taps)


class Convolution(Filter):
    """A long or complex kernel, whose spectrum is kept, on a grid padded to fast lengths."""

    transforms = ("convolution",)

    def __init__(self, grid: tuple[int, ...], kernel: np.ndarray) -> None:
        self.grid, self.kernel, self.is_complex = grid, kernel, kernel.dtype.kind == "c"
        self.shape = math.prod(grid), math.prod(grid)
        self._routes: dict[tuple, tuple[FourierPlan, Route]] = {}

    @property
    def H(self) -> "Convolution":
        return Convolution(self.grid, np.flip(self.kernel).conj())

    def scaled(self, factor: float) -> "Convolution":
        return Convolution(self.grid, factor * self.kernel)

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        if self.is_complex and source.dtype.kind != "c":
            return False
        key = source.dtype, adjoint and self.shape[0] != self.shape[1]
        if key not in self._routes:
            self._routes[key] = self._route(*key)
        plan, route = self._routes[key]
        for row, out in zip(source.view(plan.real), target.view(plan.real), strict=True):
            plan.filter(row, out, [route], adjoint)
        return True

    def _outputs(self, numbers: np.ndarray) -> np.ndarray:
        """Return the number of each sample of the grid in the output."""
        return numbers

    def _min_fft_lengths(self) -> list[int]:
        """Return lengths at which nothing wraps round into the output."""
        return [n + side // 2 for n, side in zip(self.grid, self.kernel.shape, strict=True)]

    def _route(self, dtype: np.dtype, backwards: bool) -> tuple[FourierPlan, Route]:
        reaches, numbers = [side // 2 for side in self.kernel.shape], indices(self.grid)
        axes = tuple(axis for axis, reach in enumerate(reaches) if reach)
        ends = numbers, self._outputs(numbers)
        sources, targets = ends[::-1] if backwards else ends
        shortest = self._min_fft_lengths()
        inlets, outlets, lengths = _as_parts(sources, targets, reaches, shortest, dtype)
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
        # The kernel is never longer than the FFT, since it was trimmed to the samples' reach.
        real = np.roll(embedded(numbers, sides, 2 * NOWHERE), shifts, range(numbers.ndim))
        real = np.broadcast_to(real, plan.grid)
        values = np.ascontiguousarray(self.kernel, checks.with_field(plan.real, True))
        return plan.symbol(values.view(plan.real).ravel(), plan.sample_places(real, real + 1))


class ValidConvolution(Convolution):
    """Only the outputs in a `window`."""

    def __init__(self, grid: tuple[int, ...], kernel: np.ndarray, window: Window) -> None:
        super().__init__(grid, kernel)
        self._window, self._output_grid = window, tuple(each.stop - each.start for each in window)
        self.shape = math.prod(self._output_grid), math.prod(grid)

    @property
    def output_grid(self) -> tuple[int, ...]:
        return self._output_grid

    @property
    def H(self) -> Form:  # type: ignore[override]
        return Adjoint(self)

    def scaled(self, factor: float) -> "ValidConvolution":
        return ValidConvolution(self.grid, factor * self.kernel, self._window)

    def gram(self, weights: np.ndarray) -> Gram | None:
        if is_constant(weights):
            return Gram(weights.flat[0] * self._energy_in_window().ravel(), whole=False)
        whole = np.zeros(self.grid)
        whole[self._window] = weights.reshape(self._output_grid) if weights.ndim else weights
        return convolution(self.grid, self.kernel).gram(whole.ravel())

    def _energy_in_window(self) -> np.ndarray:
        """Return how much of each sample's squared kernel is seen, from running sums."""
        energy = np.abs(self.kernel) ** 2
        for axis, (length, window) in enumerate(zip(self.grid, self._window, strict=True)):
            side = energy.shape[axis]
            first = np.arange(length) - side // 2
            totals = np.insert(energy.cumsum(axis), 0, 0, axis)
            start, stop = (np.clip(end - first, 0, side) for end in (window.start, window.stop))
            energy = totals.take(stop, axis) - totals.take(start, axis)
        return np.where(energy > _FAINT * energy.max(), energy, 0)

    def _outputs(self, numbers: np.ndarray) -> np.ndarray:
        outputs = np.full_like(numbers, NOWHERE)
        outputs[self._window] = indices(self._output_grid)
        return outputs

    def _min_fft_lengths(self) -> list[int]:
        spans = [
            max(own.stop, n - own.start) for own, n in zip(self._window, self.grid, strict=True)
        ]
        sizes = zip(self.grid, self.kernel.shape, spans, strict=True)
        return [max(length, side, span + side // 2) for length, side, span in sizes]


def valid_convolution(
    shape: tuple[int, ...], kernel: np.ndarray, margins: Margins | None = None
) -> Form:
    """Return the convolution whose output has this `shape`, and whose input has `margins` more.

    By default they are so wide that it needs nothing beyond them.
    """
    margins = margins or whole_margins(kernel.shape)
    grid, window = with_margins(shape, margins), under_the_data(shape, margins)
    kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])
    spans = tuple(n + max(own) for n, own in zip(shape, margins, strict=True))
    whole = convolution(grid, _trimmed(kernel, spans))
    if isinstance(whole, Convolution):
        return ValidConvolution(grid, whole.kernel, window)
    kept = indices(grid)[window].ravel()
    return product(Selection((len(kept), whole.shape[0]), None, kept, distinct=True), whole)


def whole_margins(sides: tuple[int, ...]) -> Margins:
    """Return how far a kernel with these `sides` reaches from its centre, ``sides // 2``."""
    return tuple(((side - 1) // 2, side // 2) for side in sides)


def core_margins(kernel: np.ndarray) -> Margins:
    """Return the margins beyond which a kernel has only a faint haze."""
    energy, found = np.square(np.abs(kernel)), []
    for axis, (before, after) in enumerate(whole_margins(kernel.shape)):
        profile = np.moveaxis(energy, axis, 0).reshape(kernel.shape[axis], -1).sum(axis=1)
        within = np.bincount(np.abs(np.arange(len(profile)) - after), profile).cumsum()
        reach = max(int(np.argmax(within >= (1 - _HAZE) * within[-1])), _MIN_CORE_REACH)
        found.append((min(before, reach), min(after, reach)))
    return tuple(found)


def with_margins(shape: tuple[int, ...], margins: Margins) -> tuple[int, ...]:
    return tuple(length + sum(own) for length, own in zip(shape, margins, strict=True))


def under_the_data(shape: tuple[int, ...], margins: Margins) -> Window:
    return tuple(slice(own[0], own[0] + n) for n, own in zip(shape, margins, strict=True))


class ContinuedConvolution(Filter):
    """A convolution of an array that goes on beyond its edges, by a `mode` of `numpy.pad`."""

    def __init__(self, grid: tuple[int, ...], kernel: np.ndarray, mode: Any) -> None:
        self._valid, self._margins = valid_convolution(grid, kernel), whole_margins(kernel.shape)
        self.inherit([self._valid])
        self.grid, self.shape, self._mode = grid, (math.prod(grid),) * 2, mode
        self.kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])

    def forward(self, x: np.ndarray) -> np.ndarray:
        continued = np.pad(x.reshape(len(x), *self.grid), [(0, 0), *self._margins], self._mode)
        return self._valid.forward(continued.reshape(len(x), -1))

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        values = self._valid.adjoint(c).reshape(len(c), *with_margins(self.grid, self._margins))
        for axis, (length, margins) in enumerate(zip(self.grid, self._margins, strict=True), 1):
            layers, sources = (
                np.moveaxis(values, axis, 0),
                np.pad(np.arange(length), margins, self._mode),
            )
            folded = layers[margins[0] : margins[0] + length].copy("K")
            for outside in (*range(margins[0]), *range(margins[0] + length, len(layers))):
                folded[sources[outside]] += layers[outside]
            values = np.moveaxis(folded, 0, axis)
        return values.reshape(len(c), -1)

    def gram(self, weights: np.ndarray) -> Gram | None:
        if is_constant(weights):
            return Gram(np.asarray(weights.flat[0] * np.square(np.abs(self.kernel)).sum()), False)
        return super().gram(weights)


def _as_parts(
    sources: np.ndarray,
    targets: np.ndarray,
    reaches: list[int],
    lengths: list[int],
    dtype: np.dtype,
) -> tuple[list[np.ndarray], list[np.ndarray], list[int]]:
    """Return where the parts of each complex sample are read and written, and the FFT's lengths.

    A real array's two halves become those parts, which a real kernel keeps apart. Each half is
    read with the overlap that it needs.
    """
    halved = [-(-n // 2) + 2 * reach for n, reach in zip(sources.shape, reaches, strict=True)]
    axis = int(np.argmin(np.divide(halved, lengths)))
    length, reach = sources.shape[axis], reaches[axis]

    def whole(numbers: np.ndarray) -> list[np.ndarray]:
        if dtype.kind != "c":
            return [numbers, np.full_like(numbers, NOWHERE)]
        return [np.maximum(2 * numbers, NOWHERE), 2 * numbers + 1]

    if dtype.kind == "c" or halved[axis] >= lengths[axis]:
        inlets = whole(sources)
        return inlets, inlets if targets is sources else whole(targets), lengths
    half, along = -(-length // 2), np.arange(halved[axis]) - reach

    def part(numbers: np.ndarray, start: int, margin: int) -> np.ndarray:
        wanted = (-margin <= along) & (along < half + margin)
        wanted &= (along + start >= 0) & (along + start < length)
        taken = numbers.take(along + start, axis, mode="clip")
        taken[(*[slice(None)] * axis, ~wanted)] = NOWHERE
        return taken

    inlets = [part(sources, start, reach) for start in (0, half)]
    outlets = [part(targets, start, 0) for start in (0, half)]
    return inlets, outlets, [*lengths[:axis], halved[axis], *lengths[axis + 1 :]]


def embedded(numbers: np.ndarray, grid: Sequence[int], padding: int = NOWHERE) -> np.ndarray:
    """Return `numbers` in the first corner of a larger `grid`."""
    result = np.full(grid, padding, numbers.dtype)
    result[tuple(map(slice, numbers.shape))] = numbers
    return result


def fourier(grid: tuple[int, ...], axes: tuple[int, ...]) -> Form:
    """Return the unitary FFT along some `axes`, of any lengths."""
    direct = tuple(axis for axis in axes if fft.factors(grid[axis]) is not None)
    chirps = [Chirp(grid, axis) for axis in axes if axis not in direct]
    return product(*chirps, *([Fourier(grid, direct)] if direct or not chirps else []))


class Chirp(Form):
    """The FFT along an axis with a large prime factor, as a convolution with a chirp (Bluestein).

    It rests on ``2 j k = j² + k² - (k - j)²``.
    """

    transforms = ("FFT",)
    is_complex = True

    def __init__(self, grid: tuple[int, ...], axis: int) -> None:
        self.grid, self.axis, self.shape = grid, axis, (math.prod(grid), math.prod(grid))
        n = grid[axis]
        chirp = np.exp(1j * np.pi / n * (np.arange(1 - n, n) ** 2 % (2 * n)))
        sides = [-1 if each == axis else 1 for each in range(len(grid))]
        self._phases = chirp[n - 1 :].conj().reshape(sides)
        self._convolution = Convolution(grid, chirp.reshape(sides) / math.sqrt(n))

    def _modulated(self, rows: np.ndarray, phases: np.ndarray) -> np.ndarray:
        dtype = checks.with_field(checks.working_dtype(rows.dtype), True)
        return np.multiply(rows.reshape(-1, *self.grid), phases, dtype=dtype).reshape(rows.shape)

    def forward(self, x: np.ndarray) -> np.ndarray:
        spread = self._convolution.forward(self._modulated(x, self._phases))
        return self._modulated(spread, self._phases)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        back = self._phases.conj()
        return self._modulated(self._convolution.adjoint(self._modulated(c, back)), back)

    def gram(self, weights: np.ndarray) -> Gram:
        return spread_evenly(weights, self.grid, (self.axis,))
