"""Wavelet frames that are Parseval at every shape."""

from typing import Any

from numpy.typing import DTypeLike

from largeframes.operators.base import FormOperator
from largeframes.operators.forms.wavelets import (
    UndecimatedWavelets,
    Wavelets,
    is_orthogonal,
    wavelet_filters,
)
from largeframes.support import checks

#: The default's limit for an undecimated frame, in which each level is as large as the signal.
_MAX_UNDECIMATED_LEVELS = 4


class WaveletFrame(FormOperator):
    r"""The coefficients of a signal in periodic orthogonal wavelets.

    .. math:: c_{j k} = \langle x, \psi_{j k} \rangle, \qquad \|c\| = \|x\|

    The decimated frame is an orthonormal basis, whose coefficients have the signal's shape. Where
    ``2**levels`` divides each length, they are ``pywt.coeffs_to_array`` of ``pywt.wavedecn`` with
    ``mode="periodization"``. Elsewhere the last sample of an odd length joins the approximation as
    it is. It needs PyWavelets: ``pip install "largeframes[wavelets]"``.

    Parameters
    ----------
    shape : int or tuple of int
        The signal's, with 1 to 3 axes.
    wavelet : str
        One of PyWavelets' orthogonal wavelets, such as "haar", "db4", "sym8" or "coif2".
    levels : int, optional
        By default as many as leave the approximation about as long as the filter, and at most 4
        if `undecimated`. An axis shorter than 5, such as that of colours, does not limit them.
    undecimated : bool
        Keep every shift, which spares a prior its blocky artefacts. The coefficients are then
        shaped ``(bands, *shape)``, in the order of ``pywt.swtn(..., trim_approx=True, norm=True)``.
    dtype : dtype
        The declared dtype, real or complex. Results have the precision of the input.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> frame, x = lf.WaveletFrame((37, 50)), np.random.default_rng(0).random((37, 50))
    >>> np.allclose(frame.H @ (frame @ x), x)
    True
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        wavelet: Any = "db4",
        levels: int | None = None,
        *,
        undecimated: bool = False,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims, filters = checks.shape_tuple("shape", shape), wavelet_filters(wavelet)
        if len(dims) > 3:
            raise ValueError(f"shape must have 1 to 3 axes, got {dims}")
        if not is_orthogonal(filters):
            raise ValueError(
                f"wavelet {wavelet!r} is not orthogonal, so its frame would not be Parseval; use a "
                "'db', 'sym' or 'coif' one, or PyLops' DWT"
            )
        most = max((max(dims) - 1).bit_length(), 1)
        if levels is None:
            shortest = min((n for n in dims if n >= 5), default=max(dims))
            levels = max((shortest // (filters.shape[1] - 1)).bit_length() - 1, 1)
            levels = min(levels, _MAX_UNDECIMATED_LEVELS if undecimated else most)
        if checks.integer("levels", levels, minimum=1) > most:
            raise ValueError(f"levels must be at most {most} for the shape {dims}, got {levels}")
        self.wavelet, self.levels, self.undecimated = wavelet, int(levels), bool(undecimated)
        self._grid, self._filters = dims, filters
        dimsd = (self.form.shape[0] // self.form.shape[1], *dims) if undecimated else dims
        super().__init__(
            dtype=checks.float_dtype(dtype), dims=dims, dimsd=dimsd, name="WaveletFrame"
        )

    @property
    def form(self) -> Wavelets | UndecimatedWavelets:
        kind = UndecimatedWavelets if self.undecimated else Wavelets
        return kind(self._grid, tuple(range(len(self._grid))), self._filters, self.levels)
