"""Reading and mending a NetCDF or Zarr variable part by part, when it does not fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks

from largeframes import checks
from largeframes.files.base import Loaded, Output
from largeframes.files.formats import format_of
from largeframes.files.packing import Packing
from largeframes.workers.arrays import grouped

_PART_SIZE = 1 << 22


@dataclass(frozen=True, eq=False)
class _Unpacked:
    """A variable's values, with NaN for its gaps. Each read opens the file, so it can travel."""

    path: Path
    variable: str
    packing: Packing
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return _values(self.packing, np.zeros(1, self.packing.dtype)).dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: Any) -> np.ndarray:
        read = format_of(self.path).code().read_part
        return _values(self.packing, read(self.path, self.variable, region))


def _values(packing: Packing, stored: np.ndarray) -> np.ndarray:
    packing.unpack(stored, part := Loaded(Path()))
    values = part.values.astype(checks.working_dtype(part.values.dtype), copy=False)
    return values if part.gaps is None else np.where(part.gaps, np.nan, values)


def lazy_values(
    file: Loaded, packing: Packing, shape: tuple[int, ...], own_chunks: tuple[int, ...] | None
) -> Any:
    """Return a dask array whose chunks are groups of the file's own."""
    source = _Unpacked(file.path.resolve(), str(file.variable), packing, shape)
    sides = grouped(own_chunks or [1] * len(shape), shape, _PART_SIZE)
    chunks, meta = normalize_chunks(tuple(sides), shape), np.empty((0,) * len(shape), source.dtype)
    return dask.array.from_array(source, chunks, name=False, meta=meta)


def mended_parts(output: Output, array: Any) -> Iterator[tuple[Any, np.ndarray, Output]]:
    """Yield each region in which a value was mended, its stored numbers, and its `Output`."""
    assert output.source is not None
    for region in slices_from_chunks(output.source.values.chunks):
        stored = np.asarray(array[region])
        values: Any = output.values[region]
        values = values.compute(scheduler="synchronous")
        mended = np.isfinite(values) & (values != _values(output.source.details[0], stored))
        if mended.any():
            yield region, stored, output._replace(values=values, mended=mended)
