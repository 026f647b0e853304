"""Parseval frames cut from the orthonormal discrete cosine basis."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from largeframes.kernels.transforms.plan import tiled_axes
from largeframes.operators.base import FormOperator
from largeframes.operators.convert import shape_of
from largeframes.operators.forms.cosine import Cosine
from largeframes.support import checks, memory

#: From this size the support is kept in 32 bits. Smaller frames go through NumPy, which would widen
#: the indices in every product.
_MIN_INT32_SIZE = 1 << 17


class DCTFrame(FormOperator):
    r"""A Parseval frame: the orthonormal DCT of a signal spread over part of a larger array.

    .. math:: T x = \mathrm{DCT}(\mathrm{scatter}(x, \mathrm{support})), \qquad T^* T = I

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the coefficients. The transform runs along every axis.
    support : array_like
        A boolean mask of that shape, or distinct flat indices in the order of ``x``.
    type : {2, 3}
        The type of DCT. With type 3 and a low-pass support, the coefficients are the samples
        of a band-limited signal.
    dims : tuple of int, optional
        The shape of the signal; flat by default.
    dtype : dtype
        The declared dtype. Results have the precision of the input.

    Attributes
    ----------
    support : numpy.ndarray
        The flat indices, read-only.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> frame = lf.DCTFrame(8, [0, 3, 5])
    >>> (frame.H @ (frame @ np.array([1.0, 2.0, 3.0]))).round(12)
    array([1., 2., 3.])
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        support: ArrayLike,
        *,
        type: int = 2,
        dims: int | tuple[int, ...] | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        dimsd = checks.shape_tuple("shape", shape)
        if type not in (2, 3):
            raise ValueError(f"type must be 2 or 3, got {type!r}")
        self.type = int(type)
        self._support = _support_indices(support, dimsd)
        d = len(self._support)
        dims = checks.shape_tuple("dims", d if dims is None else dims)
        if math.prod(dims) != d:
            raise ValueError(f"dims {dims} hold {math.prod(dims)} values, but support has {d}")
        super().__init__(dtype=checks.float_dtype(dtype), dims=dims, dimsd=dimsd, name="DCTFrame")

    @property
    def support(self) -> np.ndarray:
        return checks.read_only(self.form.wide_support)

    @classmethod
    def random(
        cls, shape: int | tuple[int, ...], d: int, *, rng: checks.Seed = None, **options: Any
    ) -> "DCTFrame":
        """Draw a frame whose support is a uniformly random set of `d` indices, sorted.

        Parameters
        ----------
        shape : int or tuple of int
            The shape of the coefficients.
        d : int
            The signal's dimension.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        **options
            ``type``, ``dims`` and ``dtype``, as for the class.

        Examples
        --------
        >>> import largeframes as lf
        >>> lf.DCTFrame.random(200, 100, rng=0).shape
        (200, 100)
        """
        n = math.prod(checks.shape_tuple("shape", shape))
        if checks.integer("d", d, minimum=1) > n:
            raise ValueError(f"d must be at most the number of coefficients, {n}, got {d}")
        return cls(shape, _random_support(checks.generator(rng), n, d), **options)

    @property
    def form(self) -> Cosine:
        grid = shape_of(self.dimsd)
        return self._remember((grid, self.type), lambda: Cosine(grid, self.type, self._support))


def _support_indices(support: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a copy of the indices, which for a large frame takes half the room if it can."""
    array, size = checks.numeric_array("support", support), math.prod(shape)
    dtype: type = np.int32 if _MIN_INT32_SIZE <= size < 2**31 and tiled_axes(shape) else np.int64
    indices: np.ndarray
    if array.dtype == bool:
        mask = checks.flat_mask("support", array, shape)
        indices = np.flatnonzero(mask).astype(dtype, copy=False)
    else:
        indices = checks.flat_indices("support", array, size, dtype)
        if not (indices[1:] > indices[:-1]).all():
            ordered = np.sort(indices)
            if (repeats := ordered[1:][ordered[1:] == ordered[:-1]]).size:
                raise ValueError(f"support must hold distinct indices, but repeats {repeats[0]}")
    if indices.size == 0:
        raise ValueError("support is empty")
    return indices


def _random_support(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """Return a uniformly random subset, as indices or a mask, without shuffling `n` indices."""
    sparse = d < n // 64
    memory.require(32 * d if sparse else 3 * n + 8 * d, f"a support of d = {d:,} in this shape")
    if sparse:
        return np.sort(rng.choice(n, d, replace=False, shuffle=False))
    # Toss a coin for each index, then flip random ones until the count is right.
    mask = rng.integers(256, size=n, dtype=np.uint8) < round(256 * d / n)
    while surplus := int(np.count_nonzero(mask)) - d:
        candidates = rng.choice(n, min(n, 4 * abs(surplus) + 64), replace=False)
        wrong = candidates[mask[candidates] == (surplus > 0)]
        mask[wrong[: abs(surplus)]] = surplus < 0
    return mask
