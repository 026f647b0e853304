"""How stored numbers stand for values: their type, a scale and an offset, and marks for gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from largeframes.files.base import Loaded, Output


@dataclass(frozen=True)
class Packing:
    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[Any, ...] = ()  #: stored numbers that mark a gap
    valid: tuple[float, float] = (-np.inf, np.inf)  #: so does a stored number outside these

    def unpack(self, stored: np.ndarray, file: Loaded) -> None:
        """Set the values and the gaps of `file`."""
        if not (np.isfinite([self.scale, self.offset]).all() and self.scale):
            raise ValueError(f"its scale is {self.scale} and its offset {self.offset}")
        stored = self._typed(stored)
        gaps = np.isin(stored, self._stored_fills()) if self.fills else np.zeros((), bool)
        if self.valid != (-np.inf, np.inf):
            gaps = gaps | (stored < self.valid[0]) | (stored > self.valid[1])
        file.gaps = gaps if gaps.any() else None
        is_scaled = (self.scale, self.offset) != (1, 0)
        file.values = stored * np.float64(self.scale) + self.offset if is_scaled else stored
        if is_scaled:
            file.notes.append(f"applied the scale {self.scale:g} and the offset {self.offset:g}")

    def fits(self, values: np.ndarray) -> bool:
        return not self._outside(self._packed(values)).any()

    def repack(self, stored: np.ndarray, output: Output) -> tuple[np.ndarray, list[str]]:
        """Return `stored` with the mended values in place, and notes. Others keep their bits."""
        _, mended = output.restoration()
        values, notes = self.pack(output.values[mended], output.may_clip)
        result = np.array(self._typed(stored))
        result[mended] = values
        return result.astype(stored.dtype, copy=False), notes

    def pack(self, values: np.ndarray, may_clip: bool) -> tuple[np.ndarray, list[str]]:
        """Return the numbers to store for `values`, none of which marks a gap, and notes."""
        packed, (low, high), notes = self._packed(values), self._range(), []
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
        return self._off_the_fills(packed.astype(self.dtype), (low + high) / 2), notes

    def _typed(self, stored: np.ndarray) -> np.ndarray:
        """Return `stored` in native byte order, and unsigned if that is what it means."""
        return stored.astype(self.dtype.newbyteorder("="), copy=False)

    def _stored_fills(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array(self.fills).astype(self.dtype)

    def _packed(self, values: np.ndarray) -> np.ndarray:
        packed = (values - np.float64(self.offset)) / self.scale
        return np.rint(packed) if self.dtype.kind in "biu" else packed

    def _outside(self, packed: np.ndarray) -> np.ndarray:
        low, high = self._range()
        return ~((low <= packed.real) & (packed.real <= high))

    def _range(self) -> tuple[float, float]:
        kind = self.dtype.kind
        limits: Any = np.finfo(self.dtype) if kind in "fc" else kind != "b" and np.iinfo(self.dtype)
        low, high = (float(limits.min), float(limits.max)) if limits else (0.0, 1.0)
        return max(low, float(self.valid[0])), min(high, float(self.valid[1]))

    def _off_the_fills(self, packed: np.ndarray, middle: float) -> np.ndarray:
        fills = self._stored_fills()
        for _ in fills if self.dtype.kind in "iuf" else ():
            hit = np.isin(packed, fills)
            if self.dtype.kind == "f":
                packed[hit] = np.nextafter(packed[hit], self.dtype.type(middle or np.inf))
            else:
                packed[hit] = np.where(packed[hit] < middle, packed[hit] + 1, packed[hit] - 1)
        return packed


def cf_packing(dtype: np.dtype, attributes: Mapping[str, Any], default_fill: Any = None) -> Packing:
    """Return what a variable's attributes mean in the Climate and Forecast conventions."""

    def numbers(*names: str) -> list[Any]:
        given = [np.ravel(attributes[name]) for name in names if name in attributes]
        return [
            each
            for part in given
            for each in (part.astype(float) if part.dtype.kind in "SUO" else part)
        ]

    if text_of(attributes.get("_Unsigned", "")).lower() == "true" and dtype.kind == "i":
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale, offset = float([*numbers("scale_factor"), 1][0]), float([*numbers("add_offset"), 0][0])
    fills = numbers("_FillValue", "missing_value")
    if "_FillValue" not in attributes and default_fill is not None:
        fills.append(default_fill)
    limits = numbers("valid_range") or [
        [*numbers("valid_min"), None][0],
        [*numbers("valid_max"), None][0],
    ]

    def stored(limit: Any, absent: float) -> float:
        if limit is None:
            return absent
        if dtype.kind in "iu" and limit.dtype.kind == "f":  # given for the values, as many files do
            return float(np.rint((limit - offset) / scale))
        return float(
            limit.astype(dtype) if limit.itemsize == dtype.itemsize or dtype.kind == "f" else limit
        )

    low, high = sorted([stored(limits[0], -np.inf), stored(limits[1], np.inf)])
    return Packing(
        dtype, scale, offset, tuple(each for each in fills if np.isfinite(each)), (low, high)
    )


def text_of(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
