"""The short-time Fourier transform."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from largeframes.kernels.runtime import jit
from largeframes.kernels.runtime.pool import threads_for
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.plan import SMALLEST_TILED
from largeframes.kernels.transforms.short_time import ShortTimePlan
from largeframes.operators.forms.base import Field, Fields, Form, Gram, SelfAdjoint, is_constant
from largeframes.operators.forms.fourier import for_kernels
from largeframes.support import checks


class Gabor(Form):
    """The transform that `GaborFrame` describes, for `real` signals or complex ones."""

    transforms = ("Gabor",)
    is_complex = True

    def __init__(
        self, length: int, window: np.ndarray, hop: int, channels: int, real: bool
    ) -> None:
        self.window, self.hop, self.channels, self.real = window, hop, channels, real
        self.is_complex_linear = not real
        self.hops = -(-len(window) // hop)  # how many a window spans
        self.lead = (self.hops - 1) * hop  # zeros before the signal
        self.grid = channels // 2 + 1 if real else channels, -(-(length + self.lead) // hop)
        self.shape = self.grid[0] * self.grid[1], length
        if not jit.ENABLED:
            self.obstacle = jit.DISABLED
        elif channels == 1 or fft.factors(channels) is None:
            self.obstacle = f"the Gabor frame's {channels} channels have a prime factor above 127"
        elif self.shape[0] < SMALLEST_TILED:
            self.obstacle = f"the Gabor frame has fewer than {SMALLEST_TILED} coefficients"
        self.has_fast_normal = not self.obstacle
        self._plans: dict[np.dtype, ShortTimePlan] = {}

    def coverage(self) -> np.ndarray:
        """Return the sum of the squared windows over one hop."""
        padded = np.pad(np.abs(self.window) ** 2, (0, -len(self.window) % self.hop))
        return padded.reshape(-1, self.hop).sum(axis=0)

    def gram(self, weights: np.ndarray) -> Gram | None:
        if is_constant(weights):
            return Gram(np.resize(weights.flat[0] * self.coverage(), self.shape[1]), whole=True)
        means = weights.reshape(self.grid).mean(axis=0)
        return Gram(self._overlap_add(np.outer(means, np.abs(self.window) ** 2)), whole=False)

    def input_field(self, wanted: Fields) -> Fields:
        return Field.REAL if self.real else super().input_field(wanted)

    def normal(self, weights: np.ndarray) -> Form:
        return super().normal(weights) if self.obstacle else _Multiplier(self, weights)

    def signals(self, values: np.ndarray) -> np.ndarray:
        """Return `values` as the kernels need signals to be."""
        dtype = checks.with_field(checks.precision(values.dtype), not self.real)
        return checks.plain_array(values.real if self.real else values, dtype)

    def plan(self, dtype: np.dtype) -> ShortTimePlan:
        """Return the plan for signals of `dtype`, if there is no `obstacle`."""
        if dtype not in self._plans:
            sizes = self.hop, self.channels, self.grid[1], self.lead
            self._plans[dtype] = ShortTimePlan(self.window, *sizes, dtype)
        return self._plans[dtype]

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = self.signals(x)
        result = np.empty((len(x), self.shape[0]), checks.with_field(x.dtype, True))
        for source, target in zip(x, result, strict=True):
            if self.obstacle:
                target[:] = self._analyse(source)
            else:
                self.plan(x.dtype).analyse(source, target)
        return result

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        real, c = checks.precision(c.dtype), for_kernels(c, to_complex=True)
        result = np.empty((len(c), self.shape[1]), checks.with_field(real, not self.real))
        for source, target in zip(c, result, strict=True):
            if self.obstacle:
                target[:] = self._synthesise(source)
            else:
                self.plan(result.dtype).synthesise(source, target)
        return result

    def _analyse(self, x: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.grid[1] - 1 + self.hops) * self.hop, x.dtype)
        padded[self.lead : self.lead + len(x)] = x
        segments = sliding_window_view(padded, len(self.window))[:: self.hop]
        windowed = segments * self.window.conj().astype(x.dtype)
        transform = scipy.fft.rfft if self.real else scipy.fft.fft
        workers = threads_for(windowed.size)
        spectra = transform(windowed.T, self.channels, axis=0, norm="ortho", workers=workers)
        if self.real:
            spectra[1 : (self.channels + 1) // 2] *= 2**0.5
        return spectra.ravel()

    def _synthesise(self, c: np.ndarray) -> np.ndarray:
        spectra = c.reshape(self.grid).T.copy()
        if self.real:  # irfft counts a conjugate pair twice
            spectra[:, 1 : (self.channels + 1) // 2] *= 0.5**0.5
        transform = scipy.fft.irfft if self.real else scipy.fft.ifft
        workers = threads_for(spectra.size)
        whole = transform(spectra, self.channels, norm="ortho", overwrite_x=True, workers=workers)
        segments = whole[:, : len(self.window)]
        segments *= self.window.astype(segments.dtype)
        return self._overlap_add(segments)

    def _overlap_add(self, segments: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(segments) + self.hops - 1, self.hop), segments.dtype)
        for shift in range(self.hops):
            piece = segments[:, shift * self.hop : (shift + 1) * self.hop]
            padded[shift : shift + len(piece), : piece.shape[1]] += piece
        return padded.ravel()[self.lead : self.lead + self.shape[1]]


class _Multiplier(SelfAdjoint):
    """``T* W T`` for a Gabor frame, in one pass that never stores the coefficients."""

    def __init__(self, gabor: Gabor, weights: np.ndarray) -> None:
        self._gabor, self.shape = gabor, (gabor.shape[1], gabor.shape[1])
        self._weights = np.broadcast_to(weights, gabor.shape[0]).reshape(gabor.grid)
        self._tiled: dict[np.dtype, np.ndarray] = {}
        self.inherit([gabor])

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = self._gabor.signals(x)
        result = np.empty_like(x)
        self.write(x, result)
        return result

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        if (source.dtype.kind == "f") != self._gabor.real:
            return False
        plan = self._gabor.plan(source.dtype)
        if source.dtype not in self._tiled:
            self._tiled[source.dtype] = plan.tiled_weights(self._weights)
        for row, out in zip(source, target, strict=True):
            plan.filter(row, self._tiled[source.dtype], out)
        return True
