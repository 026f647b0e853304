"""Seeing any container as a dask array, without reading it.

An open file's handle cannot be sent to a worker, so its arrays travel by their names.
"""

import math
import mmap
import os
import threading
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks

from largeframes.support import checks
from largeframes.support.containers import is_instance, lazily_masked, masked_numbers, read_netcdf
from largeframes.support.visibility import FileArray

#: Of a chunk that is not the user's own choice.
CHUNK_BYTES = 1 << 24

_one_at_a_time = threading.Lock()  # the NetCDF library is not safe for threads


def as_dask(name: str, value: Any) -> dask.array.Array:
    """Return `value` as a dask array, whose chunks are masked where its container marks gaps."""
    lazy = _lazy(value)
    if lazy is None:
        return _from_memory(masked_numbers(name, value))
    checks.numeric_array(name, np.empty(0, lazy.dtype))
    if np.isnan(lazy.size):
        raise ValueError(f"{name} has chunks of unknown sizes; call its compute_chunk_sizes()")
    return lazily_masked(name, value, lazy)


def _lazy(value: Any) -> dask.array.Array | None:
    """Return a container's numbers as a dask array, unless they are in memory."""
    if is_instance(value, "xarray", "DataArray"):
        if value.chunks is None and "source" in value.encoding:  # it may still be on disk
            value = value.chunk(dict(zip(value.dims, _chunks(value), strict=True)))
        value = value.data
    if is_instance(value, "zarr", "Array"):
        return dask.array.from_zarr(value, name=f"zarr-{uuid.uuid4().hex}")
    if (stored := _file_array(value)) is not None:
        meta, chunks = np.empty((0,) * stored.ndim, stored.dtype), _chunks(stored)
        return dask.array.from_array(stored, chunks, name=False, asarray=False, meta=meta)
    return value if isinstance(value, dask.array.Array) else None


def _chunks(array: Any) -> tuple[tuple[int, ...], ...]:
    return normalize_chunks("auto", array.shape, CHUNK_BYTES, array.dtype)


def _from_memory(array: np.ndarray) -> dask.array.Array:
    """dask's own function would copy the array."""
    name, chunks = f"array-{uuid.uuid4().hex}", _chunks(array) if array.size else array.shape
    chunks = normalize_chunks(chunks, array.shape)
    places = zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True)
    graph = {(name, *place): array[(*region, ...)] for place, region in places}
    return dask.array.Array(graph, name, chunks, array.dtype)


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


def _file_array(value: Any) -> FileArray | None:
    """Return a memory map or an HDF5 or NetCDF variable, if another process could open it."""
    if isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap) and value.mode != "c":
        return _Mapped(value) if value.filename else None
    if is_instance(value, "h5py", "Dataset") and value.name and value.size:
        return _Hdf5(value) if value.file.driver not in ("core", "fileobj") else None
    if is_instance(value, "netCDF4", "Variable") and value.size:
        return _NetCdf(value) if os.path.isfile(value.group().filepath()) else None
    return None


class _Mapped(FileArray):
    def __init__(self, array: np.memmap) -> None:
        self.path, self.shape, self.dtype = str(array.filename), array.shape, array.dtype
        self._offset, self._is_fortran = array.offset, np.isfortran(array)

    def __getitem__(self, region: Any) -> np.ndarray:
        order: Any = "F" if self._is_fortran else "C"
        whole = np.memmap(self.path, self.dtype, "r", self._offset, self.shape, order)
        return np.array(whole[region])


class _Variable(FileArray):
    """Reads through the caller's own handle in this process, and opens the file in another."""

    def __init__(self, handle: Any, path: str) -> None:
        self._handle, self.path, self.shape = handle, os.path.abspath(path), handle.shape
        self.dtype = self[(slice(1),) * self.ndim].dtype  # which may have been unpacked

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handle": None}


class _Hdf5(_Variable):
    def __init__(self, dataset: Any) -> None:
        if dataset.file.mode != "r":
            dataset.file.flush()
        self._name = dataset.name
        super().__init__(dataset, dataset.file.filename)

    def __getitem__(self, region: Any) -> np.ndarray:
        if self._handle is not None:
            return np.asarray(self._handle[region])
        import h5py

        with open(self.path, "rb") as stream, h5py.File(stream) as file:  # and so without a lock
            return np.asarray(file[self._name][region])


class _NetCdf(_Variable):
    def __init__(self, variable: Any) -> None:
        group = variable.group()
        self._name, self._is_scaled = f"{group.path}/{variable.name}".lstrip("/"), variable.scale
        super().__init__(variable, group.filepath())

    def __getitem__(self, region: Any) -> np.ndarray:
        import netCDF4

        with _one_at_a_time:
            if self._handle is not None:
                return read_netcdf(self._handle, region)
            with netCDF4.Dataset(self.path) as dataset:
                dataset[self._name].set_auto_scale(self._is_scaled)
                return read_netcdf(dataset[self._name], region)
