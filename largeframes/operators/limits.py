"""Reading a ``saturation`` argument, and finding the coefficients that reach its limits."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from largeframes.support import checks
from largeframes.support.kinds import AT_LEAST, AT_MOST, EXACT

Limits = tuple[np.ndarray, np.ndarray]


def read_limits(saturation: Any, values: np.ndarray, dimsd: tuple[int, ...]) -> Limits:
    """Return the lower and upper limits, in a form that broadcasts against `values`.

    `values` holds one flat signal per row, in the dtype that the caller gave. The limits are
    rounded to that precision, since that is what clipping did to them.
    """
    if not is_pair(saturation, values.shape[1]):
        upper = _limit(saturation, np.inf, values, dimsd)
        if not (upper > 0).all():
            raise ValueError(f"saturation must be positive, got {upper.min()}")
        return -upper, upper
    if len(saturation) != 2:
        raise ValueError(
            f"saturation must be a limit or (lower, upper), got {len(saturation)} items"
        )
    lower = _limit(saturation[0], -np.inf, values, dimsd)
    upper = _limit(saturation[1], np.inf, values, dimsd)
    if not (lower < upper).all():
        raise ValueError("saturation must have its lower limit below its upper limit")
    return lower, upper


def is_pair(saturation: Any, size: int) -> bool:
    """Return whether `saturation` is a lower and an upper limit, for `size` coefficients."""
    is_list_of_two = isinstance(saturation, list) and len(saturation) == 2
    return isinstance(saturation, tuple) or (is_list_of_two and size != 2)


def _limit(given: Any, absent: float, values: np.ndarray, dimsd: tuple[int, ...]) -> np.ndarray:
    limit = checks.numeric_array("saturation", absent if given is None else given)
    if limit.dtype.kind in "bc":
        raise TypeError(f"saturation must be a real limit, not a {limit.dtype} value or mask")
    if np.isnan(limit).any():
        raise ValueError("saturation holds NaN; use None or infinity for no limit")
    with np.errstate(over="ignore"):
        limit = limit.astype(values.real.dtype if values.dtype.kind in "fc" else float)
    return broadcast_to_rows("saturation", limit, len(values), dimsd)


def broadcast_to_rows(
    name: str, array: np.ndarray, batch: int, dimsd: tuple[int, ...]
) -> np.ndarray:
    """Return an array over the coefficients so that it broadcasts against one signal per row."""
    n = math.prod(dimsd)
    if array.ndim == 0 or array.shape == (n,):
        return array
    if array.shape in ((*dimsd, batch), (n, batch), (*dimsd, 1), (n, 1)):
        return array.reshape(n, -1).T
    for shape in (dimsd, (*dimsd, batch)):
        with suppress(ValueError):
            return np.broadcast_to(array, shape).reshape(n, *shape[len(dimsd) :]).T
    raise ValueError(
        f"{name} has an array of shape {array.shape}, which does not broadcast to the "
        f"coefficients' shape {dimsd}"
    )


def real_parts(values: np.ndarray) -> np.ndarray:
    """View contiguous complex rows as real ones, with real and imaginary parts alternating."""
    return values.view(values.real.dtype) if values.dtype.kind == "c" else values


def mark_saturated(values: np.ndarray, kinds: np.ndarray, limits: Limits) -> np.ndarray:
    """Mark the exact `kinds` that reach a limit, and return `values` held within the limits.

    `values` is real, with two columns per coefficient if the data is complex. It is copied
    only if a value lies beyond a limit.
    """
    lower, upper = (_per_column(limit, values) for limit in limits)
    exact = kinds == EXACT
    sides = (lower, np.less_equal, AT_MOST), (upper, np.greater_equal, AT_LEAST)
    for limit, reaches, kind in sides:
        saturated = reaches(values, limit) & exact
        if not saturated.any():
            saturated = _clipped_in_single_precision(values, limit) & exact
        kinds -= saturated.view(np.uint8) * np.uint8(EXACT - kind)
        exact &= ~saturated
    if (values < lower).any() or (values > upper).any():
        return np.clip(values, lower, upper)
    return values


def targets_and_kinds(
    given: np.ndarray, gaps: np.ndarray, saturation: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return one array as a row of real values held within any limits, and their kinds."""
    row = given.reshape(1, -1)
    values = real_parts(np.ascontiguousarray(row, checks.working_dtype(given.dtype)))
    kinds = (~gaps * np.uint8(EXACT)).reshape(1, -1).repeat(values.size // given.size, axis=1)
    if saturation is not None:
        values = mark_saturated(values, kinds, read_limits(saturation, row, given.shape))
    return values, kinds


def _per_column(limit: np.ndarray, values: np.ndarray) -> np.ndarray:
    limit = limit.astype(values.dtype)
    return limit.repeat(values.shape[1] // limit.shape[-1], axis=-1) if limit.ndim else limit


def _clipped_in_single_precision(values: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Find values that were clipped as float32 and widened since, and so fall just short."""
    with np.errstate(over="ignore"):
        return values == limit.astype(np.float32)
