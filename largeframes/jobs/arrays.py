"""Seeing any container as a dask array, without reading it."""

import math
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks

from largeframes.jobs.file_arrays import file_array
from largeframes.support import checks
from largeframes.support.containers import is_instance, lazily_masked, masked_numbers

#: Of a chunk that is not the user's own choice.
CHUNK_BYTES = 1 << 24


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
    if (stored := file_array(value)) is not None:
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
