"""How stored numbers stand for values: their type, a scale and an offset, and marks for gaps.

`Packing.gaps` is the one rule for which stored numbers are gaps, in files and in containers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

#: GDAL takes two numbers for equal if they differ by less than this share of their sum.
_GDAL_RTOL = 2 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Packing:
    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[Any, ...] = ()  #: numbers that mark a gap, if `dtype` can hold them
    valid: tuple[float, float] = (-np.inf, np.inf)  #: a stored number outside these is a gap too
    near_fills: bool = False  #: whether floating-point numbers need only be near a fill value

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def marks_gaps(self) -> bool:
        return bool(self._stored_fills().size) or self.valid != (-np.inf, np.inf)

    def typed(self, stored: np.ndarray) -> np.ndarray:
        """Return `stored` in native byte order, and unsigned if that is what it means."""
        return stored.astype(self.dtype.newbyteorder("="), copy=False)

    def values(self, stored: np.ndarray) -> np.ndarray:
        """Return what the `stored` numbers stand for."""
        if not (np.isfinite([self.scale, self.offset]).all() and self.scale):
            raise ValueError(f"its scale is {self.scale} and its offset {self.offset}")
        stored = self.typed(stored)
        return stored * np.float64(self.scale) + self.offset if self.is_scaled else stored

    def gaps(self, stored: np.ndarray) -> np.ndarray | None:
        """Return a mask of the `typed` numbers that are gaps besides NaN, or None if none is."""
        if not self.marks_gaps:
            return None
        gaps = self._is_fill(stored)
        if self.valid != (-np.inf, np.inf):
            gaps |= (stored.real < self.valid[0]) | (stored.real > self.valid[1])
        return gaps if gaps.any() else None

    def unrounded(self, values: np.ndarray) -> np.ndarray:
        """Return `values` in the stored units."""
        return (values - np.float64(self.offset)) / self.scale

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest stored numbers, in floating point and whatever their range."""
        unrounded = self.unrounded(values)
        return np.rint(unrounded) if self.dtype.kind in "biu" else unrounded

    def fits(self, values: np.ndarray) -> bool:
        return not self._outside(self.packed(values)).any()

    def pack(self, values: np.ndarray, may_clip: bool) -> tuple[np.ndarray, list[str]]:
        """Return the numbers to store for `values`, none of which marks a gap, and notes."""
        packed, (low, high), notes = self.packed(values), self.stored_range(), []
        if self.dtype.kind in "biu" and values.size:
            step = "whole numbers" if self.scale == 1 else f"steps of {abs(self.scale):g}"
            notes.append(f"rounded to {step}, as {self.dtype.name}")
        if outside := np.count_nonzero(self._outside(packed)):
            ends = sorted(end * self.scale + self.offset for end in (low, high))
            misfit = (
                f"{outside:,} values (from {values.min():.6g} to {values.max():.6g} in all) "
                f"do not fit the file's range of {ends[0]:.6g} to {ends[1]:.6g}"
            )
            if not may_clip:
                raise ValueError(f"{misfit}; write .npy or .tif instead, or give --clip")
            packed = packed.clip(low, high)
            notes.append(f"clipped where {misfit}")
        return self._avoiding_fills(packed.astype(self.dtype), (low + high) / 2), notes

    def stored_range(self) -> tuple[float, float]:
        kind = self.dtype.kind
        limits: Any = np.finfo(self.dtype) if kind in "fc" else kind != "b" and np.iinfo(self.dtype)
        low, high = (float(limits.min), float(limits.max)) if limits else (0.0, 1.0)
        return max(low, float(self.valid[0])), min(high, float(self.valid[1]))

    def _stored_fills(self) -> np.ndarray:
        return np.array([each for each in self.fills if _holds(self.dtype, each)], self.dtype)

    def _is_fill(self, stored: np.ndarray) -> np.ndarray:
        found = np.isin(stored, self._stored_fills())
        if self.near_fills and self.dtype.kind == "f":
            # The sum overflows near the least float, so GDAL's -3.40282e+38 matches that too.
            with np.errstate(over="ignore", invalid="ignore"):
                for fill in self._stored_fills():
                    found |= np.abs(stored - fill) < _GDAL_RTOL * np.abs(stored + fill)
        return found

    def _outside(self, packed: np.ndarray) -> np.ndarray:
        low, high = self.stored_range()
        return ~((low <= packed.real) & (packed.real <= high))

    def _avoiding_fills(self, packed: np.ndarray, middle: float) -> np.ndarray:
        for _ in self._stored_fills() if self.dtype.kind in "iuf" else ():
            hit = self._is_fill(packed)
            if self.dtype.kind == "f":
                packed[hit] *= 1 - 4 * _GDAL_RTOL if self.near_fills else 1
                packed[hit] = np.nextafter(packed[hit], self.dtype.type(middle or np.inf))
            else:
                packed[hit] = np.where(packed[hit] < middle, packed[hit] + 1, packed[hit] - 1)
        return packed


def _holds(dtype: np.dtype, number: Any) -> bool:
    """Return whether `dtype` has this finite number: exactly, or for floats after rounding."""
    if dtype.kind == "b" or not np.isfinite(number):
        return False
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return number == int(number.real) and limits.min <= int(number.real) <= limits.max
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.asarray(number).astype(dtype)
    return bool(np.isfinite(rounded) and (rounded == 0) == (number == 0))
