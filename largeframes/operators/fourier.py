"""The frame of exponentials at irregular points."""

from functools import reduce

import numpy as np
import scipy.signal
from numpy.typing import ArrayLike, DTypeLike

from largeframes.operators.base import FormOperator
from largeframes.operators.convert import shape_of
from largeframes.operators.forms.nonuniform import Nonuniform, finufft_module
from largeframes.support import checks

_MIN_RTOL = 1e-14
_MAX_RTOL = 0.1

# Density weights need be right only to some percent, which a few rough rounds give.
_DENSITY_ROUNDS = 8
_DENSITY_TOLERANCE = 1e-5


class FourierFrame(FormOperator):
    r"""The samples of a trigonometric polynomial at irregular points.

    .. math:: c_j = \sum_k x_k \, e^{2\pi i \, k \cdot t_j}

    Along an axis with :math:`N` modes, :math:`k` runs upwards from ``-(N // 2)``. It needs
    FINUFFT: ``pip install "largeframes[nufft]"``.

    Parameters
    ----------
    points : array_like
        The points :math:`t_j`, shaped ``(n,)`` or ``(n, ndim)``. Their period is 1, and those
        outside one period wrap.
    shape : int or tuple of int
        The number of modes along each of 1 to 3 axes.
    rtol : float
        The relative accuracy of the sums, from 1e-14 to 0.1. It is never finer than 1e-16 times
        the longest axis, which is what the points' own digits allow. Error estimates allow for it.
    dtype : dtype
        The declared dtype, which must be complex. Results have the precision of the input.

    Attributes
    ----------
    points : numpy.ndarray
        The points, shaped ``(n, ndim)`` and wrapped to lie from -1/2 to 1/2; read-only.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> frame = lf.FourierFrame(np.random.default_rng(0).random(400), 101)
    >>> x = np.exp(1j * np.arange(101))
    >>> result = lf.reconstruct(frame, frame @ x, weights=frame.density_weights())
    >>> np.allclose(result.x, x, atol=1e-6)
    True
    """

    def __init__(
        self,
        points: ArrayLike,
        shape: int | tuple[int, ...],
        *,
        rtol: float = 1e-9,
        dtype: DTypeLike = "complex128",
    ) -> None:
        finufft_module()
        dims = checks.shape_tuple("shape", shape)
        if len(dims) > 3:
            raise ValueError(f"shape must have 1 to 3 axes, got {dims}")
        self.rtol = checks.number("rtol", rtol, positive=True)
        if not _MIN_RTOL <= self.rtol <= _MAX_RTOL:
            raise ValueError(f"rtol must lie from {_MIN_RTOL:g} to {_MAX_RTOL:g}, got {rtol}")
        declared = checks.float_dtype(dtype)
        if declared.kind != "c":
            raise ValueError(f"dtype must be complex64 or complex128, got {declared}")
        self._points = _read_points(points, len(dims))
        super().__init__(dtype=declared, dims=dims, dimsd=(len(self._points),), name="FourierFrame")

    @property
    def points(self) -> np.ndarray:
        return checks.read_only(self._points)

    @property
    def form(self) -> Nonuniform:
        key = shape_of(self.dims), self.rtol
        return self._remember(key, lambda: Nonuniform(self._points, *key))

    def density_weights(self) -> np.ndarray:
        r"""Return ``weights`` for `reconstruct` that make up for uneven sampling.

        Each is the root of the share of one period that its point stands for, so that

        .. math:: \sum_j w_j^2 \, |c_j|^2 \approx \|x\|^2

        wherever the points are dense enough. In one dimension the share reaches half way to each
        neighbour. In more it comes from the iteration of Pipe and Menon (1999).

        Returns
        -------
        numpy.ndarray
            One positive number per point.

        Examples
        --------
        >>> import largeframes as lf
        >>> lf.FourierFrame([0.0, 0.25, 0.5], 2).density_weights() ** 2
        array([0.375, 0.25 , 0.375])
        """
        if self._points.shape[1] == 1:
            return np.sqrt(_intervals(self._points[:, 0]))
        return np.sqrt(_smoothed_shares(self._points, shape_of(self.dims)))


def _read_points(points: ArrayLike, ndim: int) -> np.ndarray:
    given = checks.numeric_array("points", points)
    if given.dtype.kind in "bc":
        raise TypeError(f"points must be real numbers, got {given.dtype}")
    if given.size == 0 or (given.shape[1:] != (ndim,) and (given.ndim, ndim) != (1, 1)):
        wanted = "(n,) or (n, 1)" if ndim == 1 else f"(n, {ndim})"
        raise ValueError(f"points must have the shape {wanted}, as shape says; got {given.shape}")
    values = given.reshape(-1, ndim).astype(float)
    bad = ~np.isfinite(values) | np.ma.getmaskarray(np.asanyarray(points)).reshape(-1, ndim)
    if bad.any():
        first = bad.argmax() // ndim
        raise ValueError(f"points must be finite, but point {first} is NaN, infinite or masked")
    values -= np.rint(values)
    return values


def _intervals(points: np.ndarray) -> np.ndarray:
    """Return the length of each point's Voronoi cell on the circle; equal points share theirs."""
    distinct, which, counts = np.unique(points % 1, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, prepend=distinct[-1] - 1, append=distinct[0] + 1)
    return ((gaps[:-1] + gaps[1:]) / (2 * counts))[which]


def _smoothed_shares(points: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return shares whose sum under a narrow kernel is 1 at every point."""
    # Parzen's window has a transform that is nowhere negative, and falls off fast.
    sides = tuple(2 * length - 1 for length in grid)
    window = reduce(np.multiply.outer, map(scipy.signal.windows.parzen, sides)).ravel()
    sums, shares = Nonuniform(points, sides, _DENSITY_TOLERANCE), np.ones(len(points))
    for _ in range(_DENSITY_ROUNDS):
        density = sums.forward(window * sums.adjoint(shares[None]))[0].real
        shares /= np.maximum(density, shares * window.sum())  # a point's own part of its sum
    return shares
