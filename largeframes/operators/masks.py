"""Square operators that drop damaged coefficients."""

from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg
from numpy.typing import ArrayLike, DTypeLike

from largeframes.operators.base import FormOperator
from largeframes.operators.convert import shape_of
from largeframes.operators.forms.pointwise import Mask
from largeframes.operators.limits import real_parts, targets_and_kinds
from largeframes.support import checks
from largeframes.support.containers import masked_numbers
from largeframes.support.kinds import AT_LEAST, AT_MOST, EXACT

_OPERATORS = (pylops.LinearOperator, scipy.sparse.linalg.LinearOperator)


class _Mask(FormOperator):
    """Zeroes the `dropped` coefficients, or their real and imaginary parts separately."""

    def __init__(self, dropped: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.dropped = dropped
        whole = dropped.ndim == 1
        super().__init__(dtype=dtype, dims=shape, dimsd=shape, clinear=whole, name="Mask")

    @property
    def form(self) -> Mask:
        return Mask(self.dropped)

    def has_known_type(self) -> bool:
        """A subclass that applies the mask as we do still marks erasures."""
        names = ("form", "matvec", "rmatvec", "_matvec", "_rmatvec")
        return all(getattr(type(self), name) is getattr(_Mask, name) for name in names)

    def dot(self, x: Any) -> Any:
        if self.clinear and isinstance(x, _OPERATORS):
            return MaskedFrame(self, pylops.aslinearoperator(x))
        return super().dot(x)


class MaskedFrame(pylops.LinearOperator):
    """The product ``mask @ frame``, which keeps its factors so that solvers can part them."""

    def __init__(self, mask: _Mask, frame: pylops.LinearOperator) -> None:
        if mask.shape[1] != frame.shape[0]:
            raise ValueError(f"cannot apply a mask of {mask.shape[1]} coefficients to {frame}")
        self.mask, self.frame = mask, frame
        super().__init__(
            dtype=np.result_type(frame.dtype, np.complex64 if mask.dtype.kind == "c" else bool),
            dims=shape_of(frame.dims),
            dimsd=shape_of(mask.dimsd if len(mask.dimsd) > 1 else frame.dimsd),
            clinear=frame.clinear,
            forceflat=frame.forceflat,
        )

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self.mask.matvec(self.frame.matvec(x))

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self.frame.rmatvec(self.mask.matvec(x))

    def _matmat(self, x: np.ndarray, pool: Any = None) -> np.ndarray:
        return self.mask.matmat(self.frame.matmat(x, pool=pool))

    def _rmatmat(self, x: np.ndarray, pool: Any = None) -> np.ndarray:
        return self.frame.rmatmat(self.mask.matmat(x), pool=pool)

    def dot(self, x: Any) -> Any:
        if isinstance(x, _OPERATORS):
            return MaskedFrame(self.mask, self.frame @ x)
        return super().dot(x)


class ErasureMask(_Mask):
    r"""The square operator that zeroes erased coefficients.

    .. math:: (M c)_j = 0 \text{ if } j \text{ is erased, else } c_j

    ``ErasureMask(erased) @ frame`` is the frame of the surviving vectors. `reconstruct` treats
    it exactly as it treats its own ``erased`` argument.

    Parameters
    ----------
    erased : array_like
        A boolean mask, or flat indices. Negative indices count from the end; repeats are fine.
    shape : int or tuple of int, optional
        The shape of the coefficients. Needed with indices.
    dtype : dtype
        The declared dtype.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.ErasureMask([1], 3) @ np.array([1.0, np.nan, 3.0])
    array([1., 0., 3.])
    """

    def __init__(
        self,
        erased: checks.Selector,
        shape: int | tuple[int, ...] | None = None,
        *,
        dtype: DTypeLike = "float64",
    ) -> None:
        if shape is None:
            mask = checks.numeric_array("erased", erased)
            if mask.dtype != bool:
                raise ValueError("shape is needed when erased holds indices and not a boolean mask")
            shape = mask.shape
        dims = checks.shape_tuple("shape", shape)
        dropped = checks.flat_mask("erased", erased, dims).copy()
        super().__init__(dropped, dims, checks.float_dtype(dtype))


class SaturationMask(_Mask):
    r"""The square operator that keeps the unsaturated coefficients, or the active set.

    The active set at ``y`` adds the saturated coefficients at which ``T y`` falls short of the
    limit. For limits :math:`\pm L` it is

    .. math:: \{j : |c_j| < L\} \cup \{j : (Ty)_j < L \le c_j\}
              \cup \{j : c_j \le -L < (Ty)_j\}

    Complex coefficients saturate in their real and imaginary parts separately, so for them
    the mask is only real-linear.

    Parameters
    ----------
    coefficients : array_like
        The measured coefficients.
    saturation : float, array_like or tuple
        The limits, as for `reconstruct`.
    at : array_like, optional
        The coefficients ``T @ y`` of a signal, to keep the active set there.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.SaturationMask([1.0, 0.2, -1.0], 1.0, at=[0.5, 0.0, -2.0]) @ np.ones(3)
    array([1., 1., 0.])
    """

    def __init__(
        self, coefficients: ArrayLike, saturation: checks.Saturation, *, at: ArrayLike | None = None
    ) -> None:
        masked = masked_numbers("coefficients", coefficients)
        given, absent = np.asarray(masked), np.ma.getmaskarray(masked)
        if given.size == 0 or saturation is None:
            raise ValueError("coefficients must not be empty, and saturation must not be None")
        dtype = checks.working_dtype(given.dtype)
        if not (np.isfinite(given.astype(dtype, copy=False)) | absent).all():
            raise ValueError("coefficients holds NaN or infinity; mask such values with numpy.ma")
        targets, kinds = targets_and_kinds(given, absent, saturation)
        kept = kinds == EXACT
        if at is not None:
            current = real_parts(_read_at(at, given, dtype))
            kept |= (kinds == AT_LEAST) & (current < targets)
            kept |= (kinds == AT_MOST) & (current > targets)
        dropped = ~kept.reshape((-1, 2) if dtype.kind == "c" else -1)
        super().__init__(dropped, checks.shape_tuple("coefficients", given.shape), dtype)


def _read_at(at: Any, coefficients: np.ndarray, dtype: np.dtype) -> np.ndarray:
    current = checks.numeric_array("at", at)
    if current.shape not in (coefficients.shape, (coefficients.size,)):
        raise ValueError(f"at has shape {current.shape}, but coefficients {coefficients.shape}")
    if not np.isfinite(current).all() or not np.can_cast(current.dtype, dtype, "same_kind"):
        raise ValueError("at must be finite, and real if the coefficients are")
    return np.ascontiguousarray(current, dtype).reshape(1, -1)
