"""Short-time Fourier analysis as a frame."""

import warnings
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, DTypeLike

from largeframes import checks
from largeframes.kernels.runtime.pool import threads_for

#: A named window without `channels` spans this many hops.
_DEFAULT_OVERLAP = 4


class GaborFrame(pylops.LinearOperator):
    r"""The short-time Fourier transform of a signal of any length, with its exact adjoint.

    .. math:: c_{k,m} = M^{-1/2} \sum_t x[s_m + t]\, \overline{w[t]}\, e^{-2\pi i k t / M}

    with :math:`M` channels and window starts :math:`s_m` one hop apart. The signal is padded
    with zeros, and every window that touches it is kept, so its ends are covered as well as
    its middle. The frame operator is diagonal: :math:`\sum_m |w[t - s_m]|^2`.

    Coefficients have the shape ``(frequencies, windows)``. A complex `dtype` gives all
    :math:`M` frequencies. A real one gives the :math:`M/2 + 1` that are not negative, scaled by
    :math:`\sqrt 2` where they stand for a conjugate pair; that operator is only real-linear.

    Parameters
    ----------
    length : int
        The number of samples.
    window : str, tuple or array_like
        The window's samples, or a name that `scipy.signal.get_window` knows. A named window
        is `channels` long.
    hop : int
        The distance between windows, in samples.
    channels : int, optional
        The length of each FFT, at least that of the window. By default the window's length,
        or four hops for a named window.
    dtype : dtype
        The signal's dtype.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> frame = lf.GaborFrame(1000, "hann", 16)
    >>> frame.dimsd
    (33, 66)
    >>> x = np.sin(np.arange(1000.0))
    >>> np.allclose(lf.reconstruct(frame, frame @ x).x, x)
    True
    """

    def __init__(
        self,
        length: int,
        window: str | tuple | ArrayLike,
        hop: int,
        *,
        channels: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        self.length = checks.integer("length", length, minimum=1)
        self.hop = checks.integer("hop", hop, minimum=1)
        if channels is not None:
            channels = checks.integer("channels", channels, minimum=1)
        dtype = checks.float_dtype(dtype)
        self._real = dtype.kind == "f"
        self.window = _window_samples(window, channels or _DEFAULT_OVERLAP * self.hop, self._real)
        self.channels = channels or len(self.window)
        self._hops = -(-len(self.window) // self.hop)  # how many a window spans
        self._lead = (self._hops - 1) * self.hop  # zeros before the signal
        self._check_coverage()
        frequencies = self.channels // 2 + 1 if self._real else self.channels
        super().__init__(
            dtype=checks.with_field(checks.precision(dtype), True),
            dims=(self.length,),
            dimsd=(frequencies, -(-(self.length + self._lead) // self.hop)),
            clinear=not self._real,
            name="GaborFrame",
        )

    def frame_diagonal(self) -> np.ndarray:
        """Return the diagonal of the frame operator, which has no other entries."""
        return np.resize(self._coverage(), self.length)

    def _coverage(self) -> np.ndarray:
        padded = np.pad(np.abs(self.window) ** 2, (0, -len(self.window) % self.hop))
        return padded.reshape(-1, self.hop).sum(axis=0)

    def _check_coverage(self) -> None:
        width = len(self.window)
        if self.hop > width:
            raise ValueError(
                f"hop {self.hop} exceeds the window's length {width}, so samples between windows "
                "are never measured and this is not a frame; use a smaller hop"
            )
        if self.channels < width:
            raise ValueError(
                f"channels must be at least the window's length {width}, got {self.channels}"
            )
        coverage = self._coverage()
        if coverage.min() <= np.finfo(float).eps * coverage.max():
            raise ValueError(
                f"with hop {self.hop}, every window is zero at sample {coverage.argmin()}, so this "
                "is not a frame; use a smaller hop or a window without zeros"
            )

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        real = checks.precision(x.dtype)
        if self._real and np.iscomplexobj(x) and x.imag.any():
            message = "this GaborFrame is real and drops imaginary parts; give it a complex dtype"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
        padded = np.zeros(self._padded_length(), checks.with_field(real, not self._real))
        padded[self._lead : self._lead + self.length] = (x.real if self._real else x).ravel()
        segments = sliding_window_view(padded, len(self.window))[:: self.hop]
        windowed = segments * self.window.conj().astype(padded.dtype)
        transform = scipy.fft.rfft if self._real else scipy.fft.fft
        workers = threads_for(windowed.size)
        spectra = transform(windowed.T, self.channels, axis=0, norm="ortho", workers=workers)
        if self._real:
            spectra[1 : (self.channels + 1) // 2] *= 2**0.5
        return spectra.ravel()

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        spectra = x.reshape(self.dimsd).T.astype(
            checks.with_field(checks.precision(x.dtype), True), "C"
        )
        if self._real:  # irfft counts a conjugate pair twice
            spectra[:, 1 : (self.channels + 1) // 2] *= 0.5**0.5
        transform = scipy.fft.irfft if self._real else scipy.fft.ifft
        workers = threads_for(spectra.size)
        segments = transform(
            spectra, self.channels, norm="ortho", overwrite_x=True, workers=workers
        )
        segments = segments[:, : len(self.window)]
        segments *= self.window.astype(segments.dtype)
        padded = np.zeros((len(segments) + self._hops - 1, self.hop), segments.dtype)
        for shift in range(self._hops):
            piece = segments[:, shift * self.hop : (shift + 1) * self.hop]
            padded[shift : shift + len(piece), : piece.shape[1]] += piece
        return padded.ravel()[self._lead : self._lead + self.length]

    def _padded_length(self) -> int:
        return (self.dimsd[1] - 1 + self._hops) * self.hop


def _window_samples(window: Any, named_length: int, real: bool) -> np.ndarray:
    if isinstance(window, str) or (
        isinstance(window, tuple) and window and isinstance(window[0], str)
    ):
        try:
            return scipy.signal.get_window(window, named_length)
        except ValueError as error:
            raise ValueError(f"window {window!r} is not usable: {error}") from None
    samples = checks.numeric_array("window", window)
    if samples.ndim != 1 or samples.size == 0 or not np.isfinite(samples).all():
        raise ValueError("window must be a name or a non-empty 1-D array of finite numbers")
    if real and samples.dtype.kind == "c":
        raise ValueError("a complex window needs a complex dtype")
    return samples.astype(np.result_type(samples.dtype, float))
