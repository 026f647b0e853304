"""A blur that assumes nothing beyond the edges."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from largeframes.operators.base import FormOperator
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.convolution import (
    ContinuedConvolution,
    Margins,
    core_margins,
    under_the_data,
    valid_convolution,
    whole_margins,
    with_margins,
)
from largeframes.support import checks

_PAD_MODES = {"periodic": "wrap", "reflect": "symmetric"}

#: A signal is shortened if that divides its size by this much.
_MIN_SAVING = 1.3


class ConvolutionFrame(FormOperator):
    r"""A blur whose signal is larger than its data, so that nothing is assumed at the edges.

    .. math:: c_i = \sum_j k_j \, x_{i + m - 1 - j}

    for a kernel :math:`k` of shape :math:`m`. This is ``scipy.signal.convolve(x, kernel,
    "valid")``. There are more unknowns than data, so give `reconstruct` a prior.

    Parameters
    ----------
    kernel : array_like
        The point-spread function, with 1 to 3 axes. It is not normalised. Its centre is taken to
        be the entry ``kernel.shape // 2``.
    shape : int or tuple of int
        That of the data. A free signal is larger by ``kernel.shape - 1``.
    boundary : {"free", "periodic", "reflect"}
        With the last two the signal has the data's shape, and is taken to repeat or to be mirrored
        beyond its edges. This is then `scipy.ndimage.convolve` with "wrap" or "reflect".
    dtype : dtype
        The declared dtype; complex if the kernel is. Results have the precision of the input.

    Attributes
    ----------
    window : tuple of slice
        ``x[window]`` is the part of the signal that lies under the data.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> frame, x = lf.ConvolutionFrame([1, 2, 1], 3), np.array([4.0, 0, 0, 1, 0])
    >>> frame @ x, x[frame.window]
    (array([4., 1., 2.]), array([0., 0., 1.]))
    """

    # Pickles and stores know a frame by its own attributes, so a usual one has neither of these.
    boundary = "free"
    _margins: Margins | None = None

    def __init__(
        self,
        kernel: ArrayLike,
        shape: int | tuple[int, ...],
        *,
        boundary: Literal["free", "periodic", "reflect"] = "free",
        dtype: DTypeLike = "float64",
    ) -> None:
        if not (isinstance(boundary, str) and boundary in ("free", *_PAD_MODES)):
            raise ValueError(f"boundary must be 'free', 'periodic' or 'reflect', got {boundary!r}")
        dimsd, given = checks.shape_tuple("shape", shape), checks.numeric_array("kernel", kernel)
        if len(dimsd) > 3:
            raise ValueError(f"shape must have 1 to 3 axes, got {dimsd}")
        if given.ndim != len(dimsd):
            raise ValueError(
                f"kernel has shape {given.shape}, but needs one axis for each of shape {dimsd}"
            )
        if not (np.isfinite(given).all() and given.any()):
            raise ValueError("kernel must be finite, and not empty or zero everywhere")
        self.kernel = checks.read_only(given.astype(complex if given.dtype.kind == "c" else float))
        if boundary != "free":
            self.boundary, self._margins = boundary, ((0, 0),) * len(dimsd)
        self._lay_out(dimsd, checks.with_field(checks.float_dtype(dtype), given.dtype.kind == "c"))

    def _lay_out(self, dimsd: tuple[int, ...], dtype: np.dtype) -> None:
        margins = self._margins or whole_margins(self.kernel.shape)
        self.window, dims = under_the_data(dimsd, margins), with_margins(dimsd, margins)
        super().__init__(dtype=dtype, dims=dims, dimsd=dimsd, name="ConvolutionFrame")

    @property
    def form(self) -> Form:
        shape = tuple(each.stop - each.start for each in self.window)
        make: Callable[[], Form] = partial(valid_convolution, shape, self.kernel, self._margins)
        if self.boundary != "free":
            make = partial(ContinuedConvolution, shape, self.kernel, _PAD_MODES[self.boundary])
        return self._remember(id(self.kernel), make)


def shortened(frame: ConvolutionFrame) -> ConvolutionFrame:
    """Return the frame for a signal that is zero where only haze reaches, if that pays.

    The kernel stays whole, and the margins that are left account for the light from further out.
    """
    if frame._margins:
        return frame
    shape, margins = (
        tuple(each.stop - each.start for each in frame.window),
        core_margins(frame.kernel),
    )
    if frame.shape[1] < _MIN_SAVING * math.prod(with_margins(shape, margins)):
        return frame
    short = ConvolutionFrame.__new__(ConvolutionFrame)
    short.kernel, short._margins = frame.kernel, margins
    short._lay_out(shape, frame.dtype)
    return short


def lengthened(signals: np.ndarray, short: ConvolutionFrame, frame: ConvolutionFrame) -> np.ndarray:
    """Return `signals` of the `shortened` frame as ones of the `frame`, with the same blur."""
    befores = [
        whole.start - own.start for whole, own in zip(frame.window, short.window, strict=True)
    ]
    widths = [(b, n - m - b) for b, n, m in zip(befores, frame.dims, short.dims, strict=True)]
    return np.pad(signals, widths + [(0, 0)] * (signals.ndim - len(widths)))
