"""Seeing any container as a dask array, without reading it."""

import math
import mmap
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks

from largeframes import checks
from largeframes.containers import fill_values, is_instance, masked_numbers, with_fills_masked

#: Of a chunk that is not the user's own choice.
CHUNK_BYTES = 1 << 24


def as_dask(name: str, value: Any) -> dask.array.Array:
    """Return `value` as a dask array, whose chunks are masked where its container marks gaps."""
    fills = fill_values(value)
    if is_instance(value, "xarray", "DataArray"):
        if value.chunks is None and "source" in value.encoding:  # it may still be on disk
            value = value.chunk(dict(zip(value.dims, _chunks(value), strict=True)))
        value = value.data
    if isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap) and value.mode != "c":
        value = _from_storage(_Mapped(value), lock=False)
    elif is_instance(value, "zarr", "Array"):
        value = dask.array.from_zarr(value, name=f"zarr-{uuid.uuid4().hex}")
    elif is_instance(value, "h5py", "Dataset") or is_instance(value, "netCDF4", "Variable"):
        value = _from_storage(value, lock=True)
    elif not isinstance(value, dask.array.Array):
        return _from_memory(with_fills_masked(masked_numbers(name, value), fills))
    checks.numeric_array(name, np.empty(0, value.dtype))
    if np.isnan(value.size):
        raise ValueError(f"{name} has chunks of unknown sizes; call its compute_chunk_sizes()")
    return value.map_blocks(with_fills_masked, fills, dtype=value.dtype) if fills else value


def _chunks(array: Any) -> tuple[tuple[int, ...], ...]:
    return normalize_chunks("auto", array.shape, CHUNK_BYTES, array.dtype)


def _from_storage(array: Any, lock: bool) -> dask.array.Array:
    meta = np.asarray(array[(slice(0, 1),) * len(array.shape)])[:0]  # which may have been unpacked
    chunks = normalize_chunks("auto", array.shape, CHUNK_BYTES, meta.dtype)
    found = dask.array.from_array(array, chunks, False, lock, asarray=False, meta=meta)
    return dask.array.Array(found.dask, found.name, chunks, meta=meta)


def _from_memory(array: np.ndarray) -> dask.array.Array:
    """dask's own function would copy the array."""
    name, chunks = f"array-{uuid.uuid4().hex}", _chunks(array) if array.size else array.shape
    chunks = normalize_chunks(chunks, array.shape)
    places = zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True)
    graph = {(name, *place): array[(*region, ...)] for place, region in places}
    return dask.array.Array(graph, name, chunks, array.dtype)


class _Mapped:
    """A memory map that travels as the name of its file."""

    def __init__(self, array: np.memmap) -> None:
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        order = "F" if np.isfortran(array) else "C"
        self._opening: Any = array.filename, self.dtype, "r", array.offset, self.shape, order

    def __getitem__(self, region: Any) -> np.ndarray:
        return np.array(np.memmap(*self._opening)[region])


def grouped(sides: Sequence[int], shape: Sequence[int], size: int) -> list[int]:
    """Return the sides of groups of chunks with up to `size` values, last axes first."""
    found = [int(min(side, length)) for side, length in zip(sides, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        found[axis] = int(min(shape[axis], found[axis] * max(size // math.prod(found), 1)))
    return found


def blocks_of(array: dask.array.Array, sides: Any) -> list[tuple[tuple[slice, ...], Any]]:
    """Return the place of each block with these `sides`, and its delayed values."""
    array = array.rechunk(tuple(sides), method="tasks")
    return list(zip(slices_from_chunks(array.chunks), array.to_delayed().ravel(), strict=True))
