"""Reading and mending a NetCDF or Zarr variable part by part, when it does not fit in memory.

dask is imported only once there are parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from largeframes.files.base import Loaded, Output
from largeframes.files.formats import format_of
from largeframes.support import checks
from largeframes.support.packing import Packing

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
    part = Loaded(Path())
    part.unpack(stored, packing)
    values = part.values.astype(checks.working_dtype(part.values.dtype), copy=False)
    return values if part.gaps is None else np.where(part.gaps, np.nan, values)


def lazy_values(
    file: Loaded, packing: Packing, shape: tuple[int, ...], own_chunks: tuple[int, ...] | None
) -> Any:
    """Return a dask array whose chunks are groups of the file's own."""
    import dask.array

    from largeframes.jobs.arrays import grouped

    source = _Unpacked(file.path.resolve(), str(file.variable), packing, shape)
    sides = grouped(own_chunks or [1] * len(shape), shape, _PART_SIZE)
    meta = np.empty((0,) * len(shape), source.dtype)
    return dask.array.from_array(source, tuple(sides), name=False, meta=meta)


def regions(lazy: Any) -> list[tuple[slice, ...]]:
    from dask.array.core import slices_from_chunks

    return slices_from_chunks(lazy.chunks)


def computed(lazy: Any, region: Any) -> np.ndarray:
    return lazy[region].compute(scheduler="synchronous")


def mended_parts(output: Output, array: Any) -> Iterator[tuple[Any, np.ndarray, Output]]:
    """Yield each region in which a value was mended, its stored numbers, and its `Output`."""
    assert output.source is not None
    assert output.source.packing is not None
    for region in regions(output.source.values):
        stored, values = np.asarray(array[region]), computed(output.values, region)
        mended = np.isfinite(values) & (values != _values(output.source.packing, stored))
        if mended.any():
            yield region, stored, output._replace(values=values, mended=mended)
