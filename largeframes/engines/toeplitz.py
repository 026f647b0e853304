"""A one-dimensional DCT frame with erasures, at lengths where the FFT itself is slow.

A product of two cosines is a sum of two, so the DCT, a mask and the inverse DCT together
make a Toeplitz plus a Hankel matrix. That can be applied with one pair of real FFTs of any
convenient length from ``2n - 1`` up, where SciPy would run Bluestein's algorithm twice.
"""

import numpy as np
import scipy.fft

from largeframes.engines.general import GeneralEngine
from largeframes.forms.cosine import Cosine
from largeframes.forms.pointwise import listed
from largeframes.kernels import rows
from largeframes.kernels.runtime.pool import threads_for
from largeframes.kernels.spans import ERASED
from largeframes.model.problem import Problem

#: SciPy's direct passes cost time in proportion to each prime factor.
_LARGEST_QUICK_FACTOR = 300


def is_awkward(length: int) -> bool:
    """Return whether `length` has a prime factor that makes its FFT slow."""
    for factor in range(2, _LARGEST_QUICK_FACTOR):
        while length % factor == 0:
            length //= factor
    return length > 1


class ToeplitzEngine(GeneralEngine):
    """Carries the gradient by recurrence; only a refresh calls the frame itself."""

    keeps_residual = False

    def __init__(self, problem: Problem) -> None:
        frame = problem.frame
        super().__init__(frame, frame.shape[1], problem.data)
        n, cosine = frame.shape[0], frame.form
        assert isinstance(cosine, Cosine)
        self._support = listed(cosine.support, n)
        self._length = scipy.fft.next_fast_len(2 * n - 1, real=True)
        kept = (self.data.kinds != ERASED).astype(float)
        self._weights = np.ones(len(self._support), self.dtype)
        if cosine.kind == 2:
            cosines = scipy.fft.irfft(kept, 2 * n)
            hankel = cosines[:, 1:]
        else:
            cosines = scipy.fft.dct(kept) / (2 * n)
            hankel = np.hstack([cosines, np.zeros((self.batch, 1)), -cosines[:, :1:-1]])
            self._weights[self._support == 0] = np.sqrt(0.5)
        # The Toeplitz part is even, so its spectrum is twice the real part of its half's.
        self._toeplitz = (2 * self._spectrum(cosines[:, :n]).real - cosines[:, :1]).astype(
            self.dtype
        )
        self._hankel = self._spectrum(hankel).astype(np.result_type(self.dtype, np.complex64))
        self._spread = np.zeros((self.batch, self._length), self.dtype)

    def aim(self, momenta: np.ndarray) -> None:
        self.slope = rows.update_direction(self._direction, self._gradient, momenta)
        self._spare = self.normal(self._direction)
        self.curvature = rows.dot(self._direction, self._spare)

    def advance(self, steps: np.ndarray) -> None:
        self._spare *= -steps[:, None]
        self._spare += self._gradient
        self._extrapolate_objective(steps)
        self.misfit = self.objective
        self._accept_gradient(steps)

    def normal(self, vectors: np.ndarray) -> np.ndarray:
        self.applications += 2
        self._spread[:, self._support] = vectors * self._weights
        spectrum = self._spectrum(self._spread)
        spectrum = self._toeplitz * spectrum + self._hankel * spectrum.conj()
        image = scipy.fft.irfft(spectrum, self._length, workers=threads_for(spectrum.size))
        return image.take(self._support, axis=1) * self._weights

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(values, self._length, workers=threads_for(values.size))
