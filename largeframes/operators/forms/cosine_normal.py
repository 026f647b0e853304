"""``S`` for a one-dimensional DCT frame, at lengths where the FFT itself is slow.

A product of two cosines is a sum of two, so the DCT, weights and the inverse DCT together
make a Toeplitz plus a Hankel matrix. That can be applied with one pair of real FFTs of any
convenient length from ``2n - 1`` up, where SciPy would run Bluestein's algorithm twice.
"""

import numpy as np
import scipy.fft

from largeframes.kernels.runtime.pool import threads_for
from largeframes.operators.forms.base import SelfAdjoint
from largeframes.operators.forms.foreign import by_parts

#: SciPy's direct passes cost time in proportion to each prime factor.
_LARGEST_QUICK_FACTOR = 300


def is_awkward(length: int) -> bool:
    """Return whether `length` has a prime factor that makes its FFT slow."""
    for factor in range(2, _LARGEST_QUICK_FACTOR):
        while length % factor == 0:
            length //= factor
    return length > 1


class ToeplitzPlusHankel(SelfAdjoint):
    """``T* W T`` for the DCT of this `kind` and support."""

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
