"""Short-time Fourier analysis as a frame."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.signal
from numpy.typing import ArrayLike, DTypeLike

from largeframes.operators.base import FormOperator
from largeframes.operators.forms.gabor import Gabor
from largeframes.support import checks

#: A named window without `channels` spans this many hops.
_DEFAULT_OVERLAP = 4


class GaborFrame(FormOperator):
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
        self._check_coverage()
        super().__init__(
            dtype=checks.with_field(checks.precision(dtype), True),
            dims=(self.length,),
            dimsd=self.form.grid,
            clinear=not self._real,
            name="GaborFrame",
        )

    @property
    def form(self) -> Gabor:
        make = partial(Gabor, self.length, self.window, self.hop, self.channels, self._real)
        return self._remember((self.length, self.window.tobytes(), self.hop, self.channels), make)

    @classmethod
    def from_scipy(cls, stft: scipy.signal.ShortTimeFFT, length: int) -> pylops.LinearOperator:
        """Return the frame whose coefficients are exactly those of SciPy's ``stft.stft(x)``.

        SciPy scales, phases and places its windows in its own way, so its coefficients do not
        fit a `GaborFrame` with the same window.

        Parameters
        ----------
        stft : scipy.signal.ShortTimeFFT
            The transform. With a one-sided ``fft_mode`` the signals are real.
        length : int
            The number of samples.

        Returns
        -------
        pylops.LinearOperator
            A `GaborFrame` between pointwise factors, which `reconstruct` sees through.

        Examples
        --------
        >>> import numpy as np, scipy.signal, largeframes as lf
        >>> stft = scipy.signal.ShortTimeFFT.from_window("hann", 1.0, 64, 48)
        >>> x = np.sin(np.arange(1000.0))
        >>> np.allclose(lf.reconstruct(lf.GaborFrame.from_scipy(stft, 1000), stft.stft(x)).x, x)
        True
        """
        if not isinstance(stft, scipy.signal.ShortTimeFFT):
            raise TypeError(f"stft must be a scipy.signal.ShortTimeFFT, got {type(stft).__name__}")
        length = checks.integer("length", length, minimum=1)
        hop, middle = stft.hop, stft.m_num_mid
        # SciPy centres its windows on multiples of the hop, where ours begin.
        pad = pylops.Pad(length, (middle % hop, hop))
        dtype = float if stft.onesided_fft else complex
        frame = cls(pad.shape[0], stft.win, hop, channels=stft.mfft, dtype=dtype)
        first = frame.form.hops - 1 - middle // hop
        windows = first + np.arange(*stft.p_range(length))
        frequencies, gains = _scipy_frequencies(stft)
        in_time = pylops.Restriction(frame.dimsd, windows, axis=1, dtype=complex)
        in_frequency = pylops.Restriction(in_time.dimsd, frequencies, axis=0, dtype=complex)
        scaling = pylops.Diagonal(gains, in_frequency.dimsd, axis=0, dtype=complex)
        return scaling @ in_frequency @ in_time @ frame @ pad

    def frame_diagonal(self) -> np.ndarray:
        """Return the diagonal of the frame operator, which has no other entries."""
        return np.resize(self.form.coverage(), self.length)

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
        coverage = self.form.coverage()
        if coverage.min() <= np.finfo(float).eps * coverage.max():
            raise ValueError(
                f"with hop {self.hop}, every window is zero at sample {coverage.argmin()}, so this "
                "is not a frame; use a smaller hop or a window without zeros"
            )

    # A user's subclass may count on being given one vector at a time.
    _matmat, _rmatmat = pylops.LinearOperator._matmat, pylops.LinearOperator._rmatmat

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        if self._real and np.iscomplexobj(x) and x.imag.any():
            message = "this GaborFrame is real and drops imaginary parts; give it a complex dtype"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
        return super()._matvec(x)


def _scipy_frequencies(stft: scipy.signal.ShortTimeFFT) -> tuple[np.ndarray, np.ndarray]:
    """Return which of our frequencies each of SciPy's is, and the factor between the two."""
    channels, frequencies = stft.mfft, np.arange(stft.f_pts)
    if stft.fft_mode == "centered":
        frequencies = np.fft.fftshift(frequencies)
    roll = 0 if stft.phase_shift is None else (stft.phase_shift + stft.m_num_mid) % stft.m_num
    gains = np.sqrt(channels) * np.exp(2j * np.pi * (frequencies * roll % channels) / channels)
    if stft.onesided_fft:
        doubled = np.sqrt(2) if stft.scaling == "psd" else 2
        gains[1 : (channels + 1) // 2] *= (doubled if stft.fft_mode == "onesided2X" else 1) / 2**0.5
    return frequencies, gains


def _window_samples(window: Any, named_length: int, real: bool) -> np.ndarray:
    name = window[0] if isinstance(window, tuple) and window else window
    if isinstance(name, str):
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
