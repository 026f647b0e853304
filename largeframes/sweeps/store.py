"""A sweep's results as a Zarr directory that survives being killed at any moment.

Zarr replaces each file atomically. Values are written before the flags that mark their trials
done, and the consolidated metadata, which is all that xarray reads, is written last.
"""

import math
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from largeframes.stores.folders import local_directory, locked, write_json
from largeframes.sweeps.claim import claim
from largeframes.sweeps.fingerprints import fingerprints
from largeframes.sweeps.grid import DONE, TRIAL
from largeframes.sweeps.growth import finish_growing, grow
from largeframes.sweeps.job import check_alike
from largeframes.sweeps.table import Table, blank

_CHUNK_BYTES = 1 << 20
_CHUNK_TRIALS = 1024

#: Writing may take up to one part in this many of the time; results wait in memory meanwhile.
_WRITE_SHARE = 5

_SWAP = ".swap"
_WRITE_ALL: Any = {"write_empty_chunks": True}


@contextmanager
def open_store(location: Any, identity: dict[str, Any], table: Table) -> Iterator["Store"]:
    """Claim the directory for this sweep, and load what it holds into `table`."""
    path = local_directory("store", location)
    with locked(path, f"store {path} is in use by another sweep"):
        finish_growing(path)
        stored, attributes = claim(path, identity, fingerprints(table.job))
        _tidy(path)
        if stored["grid"] != attributes["grid"]:
            grow(path, stored["grid"], attributes)
        elif stored != attributes:
            write_json(path, ".zattrs", attributes)
        store = Store(path, table)
        try:
            yield store
        finally:
            store.flush()


def _tidy(path: Path) -> None:
    """Undo what a kill left half done: a swap of arrays, or an array without its metadata."""
    for old in (path / _SWAP / "old").glob("*"):
        if not (path / old.name).exists():
            old.rename(path / old.name)
    shutil.rmtree(path / _SWAP, ignore_errors=True)
    for folder in path.glob("*/"):
        if all(entry.name == ".zattrs" or entry.suffix == ".partial" for entry in folder.iterdir()):
            shutil.rmtree(folder)


class Store:
    """Mirrors a `Table` on disk. The store may hold more trials than the table asks for."""

    def __init__(self, path: Path, table: Table) -> None:
        self._path, self._table = path, table
        self._axis = len(table.shape) - 1
        self._unsaved: list[np.ndarray] = []
        self._rested_at = 0.0
        self._group = zarr.open_group(path, mode="r+", zarr_format=2, use_consolidated=False)
        self._arrays: dict[str, zarr.Array] = {}
        self._load()

    def _load(self) -> None:
        table = self._table
        for name, array in self._group.arrays():
            dims = np.array(array.attrs.get("_ARRAY_DIMENSIONS", [])).tolist()
            if name != TRIAL and tuple(dims[: self._axis + 1]) == table.dims:
                self._arrays[name] = array
        self._trials = max([table.shape[-1], *(a.shape[self._axis] for a in self._arrays.values())])
        if DONE not in self._arrays or not np.any(self._arrays[DONE][...]):
            self._reset()
        for array in self._arrays.values():
            if array.shape[self._axis] < self._trials:
                array.resize(self._shape(array.shape[self._axis + 1 :]))
        self._write_coordinates()
        asked = tuple(slice(length) for length in table.shape)
        done = np.asarray(self._arrays[DONE][asked])
        results = {
            name: np.asarray(a[asked])[done] for name, a in self._arrays.items() if name != DONE
        }
        if done.any():
            table.add(np.flatnonzero(done), results)
        self._consolidate()

    def _reset(self) -> None:
        """With no trial done, arrays from an interrupted first write promise nothing."""
        for name in self._arrays:
            del self._group[name]
        self._arrays = {DONE: self._create(self._group, DONE, self._table.dims, self._table.done)}

    def _write_coordinates(self) -> None:
        for name, labels in {**self._table.coordinates(), TRIAL: np.arange(self._trials)}.items():
            stored = self._group.get(name)
            if not isinstance(stored, zarr.Array) or not np.array_equal(stored[...], labels):
                array = self._group.create_array(
                    name,
                    shape=labels.shape,
                    dtype=labels.dtype,
                    fill_value=None,
                    attributes={"_ARRAY_DIMENSIONS": [name]},
                    overwrite=True,
                    config=_WRITE_ALL,
                )
                array[...] = labels

    def _shape(self, own: tuple[int, ...]) -> tuple[int, ...]:
        return (*self._table.shape[:-1], self._trials, *own)

    def _create(
        self, group: zarr.Group, name: str, dims: tuple[str, ...], column: np.ndarray
    ) -> zarr.Array:
        own = tuple(max(1, length) for length in column.shape[1:])
        room, chunks = max(1, _CHUNK_BYTES // (math.prod(own) * column.itemsize)), own
        for length in (_CHUNK_TRIALS, *self._table.shape[-2::-1]):
            chunks = (min(length, room), *chunks)
            room //= chunks[0]
        return group.create_array(
            name,
            shape=self._shape(column.shape[1:]),
            chunks=chunks,
            dtype=column.dtype,
            # xarray reads a fill value as "missing", which would turn integer zeros into NaN.
            fill_value=np.nan if column.dtype.kind == "f" else None,
            attributes={"_ARRAY_DIMENSIONS": list(dims)},
            overwrite=True,
        )

    def admit(self, values: dict[str, np.ndarray]) -> None:
        """Refuse results that the store could take only by changing them, or what it holds."""
        arrays = {name: array for name, array in self._arrays.items() if name != DONE}
        forms = {name: np.empty((0, *a.shape[self._axis + 1 :])) for name, a in arrays.items()}
        check_alike(values, forms or values)
        for name, rows in values.items():
            held = [rows] + [each[name] for each in (self._table.values, arrays) if name in each]
            dtype = np.result_type(*(each.dtype for each in held))
            if not all(each.dtype == dtype or _survives(np.asarray(each), dtype) for each in held):
                raise ValueError(
                    f"the result {name!r} would have to become {dtype}, which cannot hold its "
                    "integers exactly; return one type throughout"
                )

    def save(self, cells: np.ndarray) -> None:
        """Write newly finished cells now, or soon if they arrive faster than is worth writing."""
        self._unsaved.append(cells)
        if (began := time.monotonic()) >= self._rested_at:
            self.flush()
            self._rested_at = began + _WRITE_SHARE * (time.monotonic() - began)

    def flush(self) -> None:
        """Write every finished cell that is not on disk yet."""
        if not self._unsaved:
            return
        table, cells = self._table, np.concatenate(self._unsaved)
        changed = [self._prepare(name, column) for name, column in table.values.items()]
        if any(changed):
            self._consolidate()
        for name, column in {**table.values, DONE: table.done}.items():
            array = self._arrays[name].with_config(_WRITE_ALL)
            sizes = np.array(array.chunks[: self._axis + 1])
            corners = (
                np.unique(np.column_stack(np.unravel_index(cells, table.shape)) // sizes, axis=0)
                * sizes
            )
            for corner in corners:
                block = tuple(map(slice, corner, np.minimum(corner + sizes, table.shape)))
                array[block] = _blanked(
                    table.shaped(column)[block], table.shaped(table.done)[block], array.dtype
                )
        self._unsaved = []

    def _prepare(self, name: str, column: np.ndarray) -> bool:
        """Create or widen the array for a result, and return whether that was needed."""
        old, dims = self._arrays.get(name), self._table.dims_of(name)
        if old is not None and np.can_cast(column.dtype, old.dtype):
            return False
        if old is None:
            self._arrays[name] = self._create(self._group, name, dims, column)
            return True
        swap, column = self._path / _SWAP, column[:0].astype(np.result_type(old.dtype, column))
        staged = self._create(
            zarr.open_group(swap / "new", mode="w", zarr_format=2), name, dims, column
        )
        staged[...] = _blanked(
            np.asarray(old[...]), np.asarray(self._arrays[DONE][...]), column.dtype
        )
        (swap / "old").mkdir()
        (self._path / name).rename(swap / "old" / name)
        (swap / "new" / name).rename(self._path / name)
        _tidy(self._path)
        self._arrays[name] = zarr.open_array(self._path / name, mode="r+", zarr_format=2)
        return True

    def _consolidate(self) -> None:
        for name, array in self._arrays.items():
            if array.fill_value is None:  # Zarr 2 reads such an array's unwritten chunks as garbage
                for block in np.ndindex(array.cdata_shape):
                    if not (self._path / name / ".".join(map(str, block))).exists():
                        array.with_config(_WRITE_ALL).blocks[block] = 0
        zarr.consolidate_metadata(self._path, zarr_format=2)


def _survives(values: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(invalid="ignore"):
        return values.dtype.kind not in "iu" or np.array_equal(
            values.astype(dtype).real.astype(values.dtype), values
        )


def _blanked(values: np.ndarray, done: np.ndarray, dtype: np.dtype) -> np.ndarray:
    result = values.astype(dtype)
    result[~done] = blank(dtype)
    return result
