"""A blur that assumes nothing beyond the edges."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from largeframes.operators.base import FormOperator
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.convolution import under_the_data, valid_convolution
from largeframes.support import checks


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
        That of the data. The signal is larger by ``kernel.shape - 1``.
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

    def __init__(
        self, kernel: ArrayLike, shape: int | tuple[int, ...], *, dtype: DTypeLike = "float64"
    ) -> None:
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
        self.window = under_the_data(dimsd, given.shape)
        declared = checks.with_field(checks.float_dtype(dtype), given.dtype.kind == "c")
        dims = tuple(n + side - 1 for n, side in zip(dimsd, given.shape, strict=True))
        super().__init__(dtype=declared, dims=dims, dimsd=dimsd, name="ConvolutionFrame")

    @property
    def form(self) -> Form:
        shape = tuple(each.stop - each.start for each in self.window)
        return self._remember(id(self.kernel), partial(valid_convolution, shape, self.kernel))
