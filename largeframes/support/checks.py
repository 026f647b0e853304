"""Argument checks whose errors name the argument and the cause."""

import math
import numbers
from collections.abc import Set
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from largeframes.support.visibility import computed

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
#: A boolean mask, or flat indices.
Selector: TypeAlias = ArrayLike | Set[int]
#: A limit for both signs, or a lower and an upper one.
Saturation: TypeAlias = ArrayLike | tuple[ArrayLike | None, ArrayLike | None]

WRONG_ADJOINT = (
    "The adjoint of the frame (or of the regularizer) does not match its forward map. "
    "Check it with pylops.utils.dottest."
)


def integer(name: str, value: Any, *, minimum: int = 0) -> int:
    """Return `value` as an int that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative, or with `positive` above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (positive and result == 0):
        wanted = "positive" if positive else "not negative"
        raise ValueError(f"{name} must be finite and {wanted}, got {value}")
    return result


def is_default(value: Any, default: Any) -> bool:
    """Return whether an argument, which may be an array or an operator, is at its default."""
    return value is default or (np.isscalar(value) and bool(value == default))


def shape_tuple(name: str, value: Any) -> tuple[int, ...]:
    """Return a length, or a sequence of lengths, as a tuple of positive ints."""
    lengths = tuple(value) if np.iterable(value) else (value,)
    if len(lengths) == 0:
        raise ValueError(f"{name} must have at least one axis")
    return tuple(integer(name, length, minimum=1) for length in lengths)


def numeric_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of numbers, without copying or converting an array."""
    is_lazy = hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None
    loaded = computed(value) if is_lazy else value
    try:
        array = np.asarray(loaded)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}")
    return array


def float_dtype(value: Any) -> np.dtype:
    """Return `value` as one of the four dtypes that operators work in."""
    try:
        dtype = np.dtype(value)
    except TypeError:
        raise TypeError(f"dtype must name a NumPy dtype, got {value!r}") from None
    if dtype.char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, got {dtype}")
    return dtype.newbyteorder("=")


def precision(dtype: np.dtype) -> np.dtype:
    """Return the real dtype in which data of `dtype` is computed."""
    return np.dtype(np.float32 if dtype.char in "efF" else np.float64)


def with_field(real: np.dtype, is_complex: bool) -> np.dtype:
    """Return the real dtype `real` or its complex counterpart."""
    return np.result_type(real, np.complex64) if is_complex else real


def working_dtype(*dtypes: np.dtype) -> np.dtype:
    """Return the dtype with the first one's precision that is complex if any of them is."""
    return with_field(precision(dtypes[0]), any(dtype.kind == "c" for dtype in dtypes))


def plain_array(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return `values` as the kernels need them, copying only if they are not so already."""
    array = np.ascontiguousarray(values, dtype)
    return array if array.flags.aligned else array.copy()


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written to. numba compiles apart for those that can."""
    view = array.view()
    view.flags.writeable = False
    return view


def flat_indices(name: str, value: np.ndarray, size: int, dtype: type = np.int64) -> np.ndarray:
    """Return a fresh array of indices into `size` items, negatives counted from the end."""
    if value.size and value.dtype.kind not in "iu":
        raise TypeError(f"{name} must be a boolean mask or integer indices, got {value.dtype}")
    if value.size == 0:
        return np.empty(0, np.int64)
    lowest, highest = int(value.min()), int(value.max())
    if value.size == size > 2 and _looks_like_a_mask(value, lowest, highest):
        mark = highest or lowest or 1
        raise ValueError(
            f"{name} looks like a mask of 0s and {mark}s; convert it with .astype(bool)"
        )
    if value.ndim > 1:
        raise ValueError(
            f"{name} must be flat indices, got shape {value.shape}; "
            "numpy.ravel_multi_index converts coordinates"
        )
    if lowest < -size or highest >= size:
        outside = lowest if lowest < -size else highest
        raise ValueError(f"{name} holds the index {outside}, out of range for {size} values")
    indices: np.ndarray = np.array(value, dtype, ndmin=1)
    if lowest < 0:
        indices[indices < 0] += size
    return indices


def _looks_like_a_mask(value: np.ndarray, lowest: int, highest: int) -> bool:
    """Nobody lists as many indices as there are values, with nothing but 0 and one other."""
    if not ((value == lowest) | (value == highest)).all():
        return False
    has_one_mark = 0 in (lowest, highest) or lowest == highest
    return has_one_mark and ((highest in (0, 1, 255) and lowest >= 0) or value.size > 8)


def index_array(name: str, value: Any) -> np.ndarray:
    """Return a mask or a collection of indices as an array."""
    return numeric_array(name, list(value) if isinstance(value, set | frozenset) else value)


def flat_mask(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a boolean mask or flat indices as a flat mask, which may share `value`'s memory."""
    array = index_array(name, value)
    size = math.prod(shape)
    if array.dtype != bool:
        mask = np.zeros(size, bool)
        mask[flat_indices(name, array, size)] = True
        return mask
    if array.shape not in (shape, (size,)):
        raise ValueError(f"{name} is a mask of shape {array.shape}, but {shape} is needed")
    return array.reshape(size)


def generator(rng: Any) -> np.random.Generator:
    """Return `rng`, a seed or a generator, as a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy.random.Generator: {error}") from None
