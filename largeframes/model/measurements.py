"""Coefficients with their damage, as the targets and kinds that the kernels read."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from largeframes import checks
from largeframes.kernels import rows
from largeframes.kernels.spans import ERASED, EXACT
from largeframes.operators.limits import Limits, mark_saturated, real_parts


@dataclass(frozen=True)
class Measurements:
    """One signal per row; a complex coefficient takes two columns."""

    targets: np.ndarray  #: read-only, and often the caller's own memory
    kinds: np.ndarray
    scales: np.ndarray  #: powers of two that bring each row near 1, clear of under- and overflow
    exact: np.ndarray  #: how many values per row are neither erased nor saturated
    saturated: bool


def zero_measurements(kept: np.ndarray, dtype: np.dtype) -> Measurements:
    """Return the measurements of one zero signal, at the columns `kept`."""
    targets = np.zeros((1, len(kept)), dtype)
    targets.flags.writeable = False
    exact = np.array([np.count_nonzero(kept)])
    return Measurements(targets, kept[None] * np.uint8(EXACT), np.ones(1), exact, saturated=False)


def as_rows(name: str, array: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """Return `array` with one flat signal per row, and whether it had an axis of signals."""
    single = (shape, (math.prod(shape),))
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    if array.shape in single:
        return array.reshape(1, -1), False
    if array.shape[:-1] in single:
        return array.reshape(-1, array.shape[-1]).T, True
    raise ValueError(
        f"{name} has shape {array.shape}, but the frame needs {shape}, flat or not, and "
        "optionally a last axis of signals"
    )


def erased_rows(erased: Any, dimsd: tuple[int, ...], batch: int) -> np.ndarray:
    """Return an ``erased`` argument as a mask with one row, or one row per signal."""
    erased = checks.index_array("erased", erased)
    if erased.dtype != bool:
        return checks.flat_mask("erased", erased, dimsd)[None]
    mask, _ = as_rows("erased", erased, dimsd)
    if len(mask) not in (1, batch):
        raise ValueError(f"erased has masks for {len(mask)} signals, but there are {batch}")
    return mask


def classify(
    values: np.ndarray, dtype: np.dtype, masks: list[np.ndarray], limits: Limits | None
) -> Measurements:
    """Classify `values`, one signal per row, given masks of erasures and saturation limits."""
    targets = _read_only(real_parts(_plain(values, dtype)))
    kinds = np.empty(values.shape, np.uint8)
    np.logical_not(reduce(np.logical_or, masks) if masks else False, out=kinds.view(bool))
    kinds *= EXACT
    if dtype.kind == "c":
        kinds = kinds.repeat(2, axis=1)
    peaks, unerased = rows.survey(targets, kinds)
    if not np.maximum.reduce(peaks) < np.inf:
        raise _non_finite_error(values, kinds)
    exact = unerased
    if limits is not None:
        targets = _read_only(mark_saturated(targets, kinds, limits))
        peaks, exact = rows.survey(targets, kinds)
    reach = np.finfo(dtype).maxexp - 2
    scales = np.ldexp(1.0, -np.minimum(np.maximum(np.frexp(peaks)[1], -reach), reach))
    return Measurements(targets, kinds, scales, exact, bool(np.count_nonzero(exact < unerased)))


def _plain(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return `values` as the kernels need them, copying only if they are not so already."""
    array = np.ascontiguousarray(values, dtype)
    return array if array.flags.aligned else array.copy()


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _non_finite_error(values: np.ndarray, kinds: np.ndarray) -> ValueError:
    bad = ~np.isfinite(values) & (kinds[:, :: kinds.shape[1] // values.shape[1]] != ERASED)
    signal, index = np.unravel_index(bad.argmax(), bad.shape)
    where = f"flat index {index}" + (f" of signal {signal}" if len(values) > 1 else "")
    return ValueError(
        f"coefficients has {np.count_nonzero(bad)} non-finite (NaN or infinite) values that are "
        f"not erased, the first at {where}; if they are lost, pass "
        "erased=~np.isfinite(coefficients)"
    )
