"""The orthonormal DCT of a signal that is spread over part of an array."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from largeframes.kernels.runtime import jit
from largeframes.kernels.runtime.pool import threads_for
from largeframes.kernels.tiled_dct import TiledDCT
from largeframes.kernels.transforms.plan import SMALLEST_TILED, fewest_lanes, make_plan, tiled_axes
from largeframes.operators.forms.base import Form, Gram, SelfAdjoint, spread_evenly
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.foreign import by_parts
from largeframes.operators.forms.pointwise import Indices, Selection, at, listed, pick
from largeframes.support import checks

#: From this size, one transform alone repays moving its values into the tiles and out again.
_MIN_TILED_ALONE = 1 << 16

#: Up to this size the whole basis is kept, as a sweep draws many frames from it.
_MAX_CACHED_BASIS = 512

#: SciPy's direct passes cost time in proportion to each prime factor.
_MAX_FAST_FACTOR = 300


class Cosine(Form):
    """The DCT-II or DCT-III along every axis of `grid`, of a signal at distinct flat indices."""

    def __init__(self, grid: tuple[int, ...], kind: int, support: Indices = None) -> None:
        self.grid, self.kind, self.support = grid, kind, support
        size = math.prod(grid)
        self.shape = size, size if support is None else len(support)
        self.obstacle = _obstacle(grid)
        is_long = len(grid) == 1 and size >= SMALLEST_TILED
        self.has_fast_normal = is_long and bool(self.obstacle) and _has_slow_fft(size)
        self._tiled: dict[tuple[np.dtype, int], TiledDCT] = {}

    @cached_property
    def wide_support(self) -> np.ndarray:
        """The indices in 64 bits, which a large `support` need not have."""
        return listed(self.support, self.shape[0]).astype(np.int64, copy=False)

    @property
    def H(self) -> Form:
        inverse = Cosine(self.grid, 5 - self.kind)
        if self.support is None:
            return inverse
        columns = self.wide_support
        return product(Selection(self.shape[::-1], columns=columns, distinct=True), inverse)

    def merged(self, inner: Form) -> list[Form] | None:
        """Take a selection that gives each signal entry its own place into the support."""
        if not isinstance(inner, Selection) or inner.is_diagonal:
            return None
        size = inner.shape[1]
        if not (inner.entries == size and inner.is_one_to_one):
            return None
        order = None if inner.columns is None else np.argsort(inner.columns)
        cosine = Cosine(self.grid, self.kind, pick(self.support, pick(inner.rows, order)))
        gains = Selection((size, size), gains=at(inner.gains, order))
        return [cosine] if gains.is_unscaled else [cosine, gains]

    def gram(self, weights: np.ndarray) -> Gram:
        # Cosines are spread evenly enough that the mean weight serves for a preconditioner.
        return spread_evenly(weights, self.shape[:1], (0,))

    def normal(self, weights: np.ndarray) -> Form:
        if not self.has_fast_normal:
            return super().normal(weights)
        size = self.shape[0]
        support = listed(self.support, size)
        return ToeplitzPlusHankel(np.broadcast_to(weights, size), self.kind, support)

    def entries(self) -> np.ndarray:
        """Return the matrix of a small frame."""
        columns = listed(self.support, self.shape[0])
        if self.shape[0] > _MAX_CACHED_BASIS:
            return self.forward(np.eye(len(columns))).T
        return _basis(self.grid, self.kind).take(columns, axis=0).T

    def tiled(self, real: np.dtype, lanes: int | None = None) -> TiledDCT:
        """Return the transform on tiles, if there is no `obstacle`."""
        key = real, lanes or fewest_lanes(real)
        if key not in self._tiled:
            support = listed(self.support, self.shape[0])
            self._tiled[key] = TiledDCT(make_plan(self.grid, *key), self.kind, support)
        return self._tiled[key]

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self._uses_tiles:
            return self._on_tiles(TiledDCT.forward, x, self.shape[0])
        if self.support is None:
            return self._by_scipy(scipy.fft.dctn, x, overwrite=False)
        spread = np.zeros((len(x), self.shape[0]), checks.working_dtype(x.dtype))
        spread.T[self.support] = x.T
        return self._by_scipy(scipy.fft.dctn, spread, overwrite=True)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        if self._uses_tiles:
            return self._on_tiles(TiledDCT.adjoint, c, self.shape[1])
        spread = self._by_scipy(scipy.fft.idctn, c, overwrite=False)
        return spread if self.support is None else spread.take(self.support, axis=1)

    @property
    def _uses_tiles(self) -> bool:
        return self.shape[0] >= _MIN_TILED_ALONE and not self.obstacle

    def _on_tiles(self, apply: Callable[..., None], values: np.ndarray, size: int) -> np.ndarray:
        values = checks.plain_array(values, checks.working_dtype(values.dtype))
        if values.dtype.kind == "c":
            return by_parts(lambda part: self._on_tiles(apply, part, size), values)
        result = np.empty((len(values), size), values.dtype)
        for source, target in zip(values, result, strict=True):
            apply(self.tiled(values.dtype), source, target)
        return result

    def _by_scipy(self, function: Callable, rows: np.ndarray, overwrite: bool) -> np.ndarray:
        arrays, axes = rows.reshape(len(rows), *self.grid), range(1, len(self.grid) + 1)
        options = {"norm": "ortho", "overwrite_x": overwrite, "workers": threads_for(rows.size)}
        return function(arrays, self.kind, axes=axes, **options).reshape(rows.shape)


@lru_cache(maxsize=4)
def _basis(grid: tuple[int, ...], kind: int) -> np.ndarray:
    return Cosine(grid, kind).forward(np.eye(math.prod(grid)))


def _obstacle(grid: tuple[int, ...]) -> str:
    if not jit.ENABLED:
        return jit.DISABLED
    if math.prod(grid) < SMALLEST_TILED:
        return f"the DCT has fewer than {SMALLEST_TILED} values"
    if tiled_axes(grid) is None:
        return f"the DCT's shape {grid} has a prime factor above 127, or too short a side"
    return ""


def _has_slow_fft(length: int) -> bool:
    """Return whether `length` has a prime factor that makes its FFT slow."""
    for factor in range(2, _MAX_FAST_FACTOR):
        while length % factor == 0:
            length //= factor
    return length > 1


class ToeplitzPlusHankel(SelfAdjoint):
    """``T* W T`` for a one-dimensional DCT frame, at lengths where the FFT itself is slow.

    A product of two cosines is a sum of two, so the DCT, weights and the inverse DCT together
    make a Toeplitz plus a Hankel matrix. That can be applied with one pair of real FFTs of any
    convenient length from ``2n - 1`` up, where SciPy would run Bluestein's algorithm twice.
    """

    def __init__(self, weights: np.ndarray, kind: int, support: np.ndarray) -> None:
        n, self._support, self.shape = len(weights), support, (len(support), len(support))
        self._length = scipy.fft.next_fast_len(2 * n - 1, real=True)
        self._gains = np.ones(len(support))
        if kind == 2:
            cosines = scipy.fft.irfft(weights, 2 * n)
            hankel = cosines[1:]
        else:
            cosines = scipy.fft.dct(weights) / (2 * n)
            hankel = np.concatenate([cosines, [0], -cosines[:1:-1]])
            self._gains[support == 0] = np.sqrt(0.5)
        # The Toeplitz part is even, so its spectrum is twice the real part of its half's.
        self._toeplitz = 2 * self._spectrum(cosines[:n]).real - cosines[0]
        self._hankel = self._spectrum(hankel)

    def forward(self, x: np.ndarray) -> np.ndarray:
        if x.dtype.kind == "c":
            return by_parts(self.forward, x)
        spread = np.zeros((len(x), self._length), x.dtype)
        spread[:, self._support] = x * self._gains
        spectrum = self._spectrum(spread)
        mirrored = spectrum.conj()
        mirrored *= self._hankel
        spectrum *= self._toeplitz
        spectrum += mirrored
        image = scipy.fft.irfft(spectrum, self._length, workers=threads_for(spectrum.size))
        return np.multiply(image.take(self._support, axis=1), self._gains, dtype=x.dtype)

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(values, self._length, workers=threads_for(values.size))
