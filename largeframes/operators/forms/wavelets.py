"""Periodic wavelet transforms, with PyWavelets' filters and its alignment."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from largeframes.kernels import filter_bank
from largeframes.kernels.filter_bank import Stream
from largeframes.operators.forms.base import ONE, Form, Gram, is_constant
from largeframes.operators.forms.foreign import by_parts
from largeframes.operators.forms.fourier import for_kernels


def wavelet_filters(wavelet: Any) -> np.ndarray:
    """Return the low-pass and the high-pass filter of a name or a ``pywt.Wavelet``, reversed."""
    try:
        import pywt
    except ImportError as error:
        raise ImportError(
            'wavelets need PyWavelets: pip install "largeframes[wavelets]"'
        ) from error
    if not isinstance(wavelet, pywt.Wavelet):
        if not (isinstance(wavelet, str) and wavelet in pywt.wavelist(kind="discrete")):
            raise ValueError(f"wavelet must be in pywt.wavelist(kind='discrete'), got {wavelet!r}")
        wavelet = pywt.Wavelet(wavelet)
    return np.array([wavelet.dec_lo[::-1], wavelet.dec_hi[::-1]])


def is_orthogonal(filters: np.ndarray) -> bool:
    """Return whether the filters are orthogonal. Tabulated ones are so to about ten digits."""
    products = [np.correlate(a, b, "full")[1::2] for a in filters for b in filters]
    identity = np.outer([1, 0, 0, 1], np.arange(len(products[0])) == len(products[0]) // 2)
    return bool(np.abs(products - identity).max() < 1e-9)


class _FilterBank(Form):
    transforms = ("wavelets",)

    def __init__(
        self, grid: tuple[int, ...], axes: tuple[int, ...], filters: np.ndarray, levels: int
    ) -> None:
        self.grid, self.axes, self.levels, self._filters = grid, axes, levels, filters
        self.shape = math.prod(grid), math.prod(grid)
        #: For each pair of taps, from (even, odd) to (low, high).
        self._matrices = filters.reshape(2, -1, 2).swapaxes(0, 1)
        self._pairs, self._offset = np.arange(len(self._matrices)), 1 - len(self._matrices)

    def gram(self, weights: np.ndarray) -> Gram | None:
        if not is_orthogonal(self._filters):
            return None
        return Gram(ONE * weights.mean(), whole=is_constant(weights))


def _around(values: np.ndarray, axis: int) -> np.ndarray:
    """View a contiguous array with `axis` as the middle one of three."""
    return values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)


class Wavelets(_FilterBank):
    """Mallat's layout. The last sample of an odd length joins the approximation as it is."""

    def _corners(self) -> list[tuple[slice, ...]]:
        """Return the part of the rows that each level works on."""
        corners, lengths = [], list(self.grid)
        for _ in range(self.levels):
            corners.append((slice(None), *map(slice, lengths)))
            for axis in self.axes:
                lengths[axis] = (lengths[axis] + 1) // 2
        return corners

    def _level(self, values: np.ndarray, adjoint: bool, may_overwrite: bool = True) -> np.ndarray:
        """Filter along each axis. Two buffers alternate, since fresh memory is slow."""
        spare = None
        for axis in self.axes:
            source = _around(values, axis + 1)
            result = np.empty_like(values) if spare is None else spare
            target, (half, odd) = _around(result, axis + 1), divmod(source.shape[1], 2)
            samples, bands = (target, source) if adjoint else (source, target)
            phases = [Stream(samples, 0, 2, self._offset + k, 2 * half) for k in (0, 1)]
            halves = [Stream(bands, first, 1, 0, half) for first in (0, half + odd)]
            if half and adjoint:
                filter_bank.run(halves + phases, half, self._matrices.swapaxes(1, 2), -self._pairs)
            elif half:
                filter_bank.run(phases + halves, half, self._matrices, self._pairs)
            if odd:
                target[:, -1 if adjoint else half] = source[:, half if adjoint else -1]
            values, spare, may_overwrite = result, values if may_overwrite else None, True
        return values

    def forward(self, x: np.ndarray) -> np.ndarray:
        if x.dtype.kind == "c":
            return by_parts(self.forward, x)
        result = for_kernels(x, False).reshape(len(x), *self.grid)
        for level, corner in enumerate(self._corners()):
            if level:
                result[corner] = self._level(result[corner].copy(), adjoint=False)
            else:
                result = self._level(result, adjoint=False, may_overwrite=False)
        return result.reshape(x.shape)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        if c.dtype.kind == "c":
            return by_parts(self.adjoint, c)
        bands = for_kernels(c, False).reshape(len(c), *self.grid)
        result = np.empty((0,) * bands.ndim)
        for corner in reversed(self._corners()):
            own = bands[corner].copy()
            own[tuple(map(slice, result.shape))] = result
            result = self._level(own, adjoint=True)
        return result.reshape(c.shape) if self.levels else c


class UndecimatedWavelets(_FilterBank):
    """The approximation, and then the details from the coarsest, each shaped like the signal."""

    def __init__(
        self, grid: tuple[int, ...], axes: tuple[int, ...], filters: np.ndarray, levels: int
    ) -> None:
        super().__init__(grid, axes, filters, levels)
        self._details = 2 ** len(axes) - 1
        self.shape = (1 + levels * self._details) * math.prod(grid), math.prod(grid)

    def _bands_of(self, row: np.ndarray, levels: range) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Yield the spacing of each level's taps, and its details within a signal's `row`."""
        for level in levels:
            first = 1 + (self.levels - 1 - level) * self._details
            yield 2**level, list(row.reshape(-1, *self.grid)[first : first + self._details])

    def _split(self, values: np.ndarray, spacing: int, depth: int, bands: list[np.ndarray]) -> None:
        """Write into `bands` those of `values`, along the axes from the one at this `depth`."""
        axis, half = self.axes[depth], len(bands) // 2
        both = bands if half == 1 else [np.empty_like(values) for _ in range(2)]
        n, shifts = self.grid[axis], 2 * spacing * self._pairs
        source = _around(values, axis)
        streams = [Stream(source, 0, 1, spacing * (self._offset + k), n) for k in (0, 1)]
        streams += [Stream(_around(each, axis), 0, 1, 0, n) for each in both]
        filter_bank.run(streams, n, self._matrices / math.sqrt(2), shifts)
        if half > 1:
            self._split(both[0], spacing, depth + 1, bands[:half])
            self._split(both[1], spacing, depth + 1, bands[half:])

    def _merged(self, bands: list[np.ndarray], spacing: int, depth: int) -> np.ndarray:
        """The adjoint of `_split`."""
        if len(bands) == 1:
            return bands[0]
        axis, half = self.axes[depth], len(bands) // 2
        both = [self._merged(own, spacing, depth + 1) for own in (bands[:half], bands[half:])]
        result, n = np.empty_like(both[0]), self.grid[axis]
        streams = [Stream(_around(each, axis), 0, 1, 0, n) for each in (*both, result)]
        matrices = np.zeros((self._filters.shape[1], 2, 2))
        matrices[:, 0] = self._filters.T / math.sqrt(2)
        shifts = -spacing * (np.arange(len(matrices)) + self._offset)
        filter_bank.run([*streams, streams[-1]._replace(step=0)], n, matrices, shifts)
        return result

    def forward(self, x: np.ndarray) -> np.ndarray:
        if x.dtype.kind == "c":
            return by_parts(self.forward, x)
        x = for_kernels(x, False)
        result = np.empty((len(x), self.shape[0]), x.dtype)
        for signal, row in zip(x, result, strict=True):
            coarse = signal.reshape(self.grid)
            for spacing, details in self._bands_of(row, range(self.levels)):
                fine, coarse = coarse, np.empty_like(coarse)
                self._split(fine, spacing, 0, [coarse, *details])
            row[: coarse.size] = coarse.ravel()
        return result

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        if c.dtype.kind == "c":
            return by_parts(self.adjoint, c)
        c = for_kernels(c, False)
        result = np.empty((len(c), self.shape[1]), c.dtype)
        for signal, row in zip(result, c, strict=True):
            coarse = row[: len(signal)].reshape(self.grid)
            for spacing, details in self._bands_of(row, range(self.levels)[::-1]):
                coarse = self._merged([coarse, *details], spacing, 0)
            signal[:] = coarse.ravel()
        return result
