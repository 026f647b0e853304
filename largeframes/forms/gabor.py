"""The short-time Fourier transform."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from largeframes import checks
from largeframes.forms.base import Field, Fields, Form, Gram, is_constant
from largeframes.kernels.runtime.pool import threads_for


class Gabor(Form):
    """The transform that `GaborFrame` describes, for `real` signals or complex ones."""

    name = "Gabor"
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

    @property
    def obstacle(self) -> str:
        return "a Gabor frame runs on SciPy's FFT"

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

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.stack([self._analyse(row) for row in x])

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return np.stack([self._synthesise(row) for row in c])

    def _analyse(self, x: np.ndarray) -> np.ndarray:
        dtype = checks.with_field(checks.precision(x.dtype), not self.real)
        padded = np.zeros((self.grid[1] - 1 + self.hops) * self.hop, dtype)
        padded[self.lead : self.lead + len(x)] = x.real if self.real else x
        segments = sliding_window_view(padded, len(self.window))[:: self.hop]
        windowed = segments * self.window.conj().astype(dtype)
        transform = scipy.fft.rfft if self.real else scipy.fft.fft
        workers = threads_for(windowed.size)
        spectra = transform(windowed.T, self.channels, axis=0, norm="ortho", workers=workers)
        if self.real:
            spectra[1 : (self.channels + 1) // 2] *= 2**0.5
        return spectra.ravel()

    def _synthesise(self, c: np.ndarray) -> np.ndarray:
        spectra = c.reshape(self.grid).T.astype(
            checks.with_field(checks.precision(c.dtype), True), "C"
        )
        if self.real:  # irfft counts a conjugate pair twice
            spectra[:, 1 : (self.channels + 1) // 2] *= 0.5**0.5
        transform = scipy.fft.irfft if self.real else scipy.fft.ifft
        workers = threads_for(spectra.size)
        segments = transform(
            spectra, self.channels, norm="ortho", overwrite_x=True, workers=workers
        )
        segments = segments[:, : len(self.window)]
        segments *= self.window.astype(segments.dtype)
        return self._overlap_add(segments)

    def _overlap_add(self, segments: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(segments) + self.hops - 1, self.hop), segments.dtype)
        for shift in range(self.hops):
            piece = segments[:, shift * self.hop : (shift + 1) * self.hop]
            padded[shift : shift + len(piece), : piece.shape[1]] += piece
        return padded.ravel()[self.lead : self.lead + self.shape[1]]
