"""A sweep's results as a Zarr directory that survives being killed at any moment.

Zarr replaces each file atomically. Values are written before the flags that mark their trials
done, and the consolidated metadata, which is all that xarray reads, is written last.
"""

import json
import math
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from largeframes.sweeps.grid import DONE, TRIAL
from largeframes.sweeps.table import Table

FORMAT_KEY = "largeframes_format"
FORMAT_VERSION = 1

_CHUNK_BYTES = 1 << 20
_CHUNK_TRIALS = 1024

#: Writing may take up to one part in this many of the time; results wait in memory meanwhile.
_WRITE_SHARE = 5

_PENDING_ATTRIBUTES = ".zattrs.partial"
_SWAP = ".swap"


@contextmanager
def open_store(location: Any, identity: dict[str, Any], table: Table) -> Iterator["Store"]:
    """Claim the directory for this sweep, and load what it holds into `table`."""
    if not isinstance(location, str | os.PathLike) or "://" in str(location):
        raise TypeError(f"store must be the path of a local directory, got {location!r}")
    path = Path(location).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"store {path} is a file, not a directory")
    path.mkdir(parents=True, exist_ok=True)
    with _locked(path):
        _claim(path, identity)
        store = Store(path, table)
        try:
            yield store
        finally:
            store.flush()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep a second sweep out. The system drops the lock if this process dies."""
    if os.name != "posix":
        yield
        return
    import fcntl

    handle = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"store {path} is in use by another sweep") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(handle)


def _claim(path: Path, identity: dict[str, Any]) -> None:
    """Mark an empty directory as this sweep's, or check that it already is."""
    if all(entry.name == _PENDING_ATTRIBUTES for entry in path.iterdir()):
        (path / _PENDING_ATTRIBUTES).write_text(
            json.dumps({FORMAT_KEY: FORMAT_VERSION, **identity})
        )
        (path / _PENDING_ATTRIBUTES).replace(path / ".zattrs")
    try:
        stored = json.loads((path / ".zattrs").read_text())
        version = stored[FORMAT_KEY]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"store {path} holds other files; choose a new or empty directory"
        ) from None
    if version != FORMAT_VERSION:
        raise ValueError(f"store {path} has format {version}, which needs a newer largeframes")
    for key, value in identity.items():
        if stored.get(key) != value:
            raise ValueError(
                f"store {path} holds a different sweep: its {key} is {stored.get(key)}, not "
                f"{value}; choose another directory"
            )
    if not (path / ".zgroup").exists():
        (path / _PENDING_ATTRIBUTES).write_text('{"zarr_format": 2}')
        (path / _PENDING_ATTRIBUTES).replace(path / ".zgroup")


class Store:
    """Mirrors a `Table` on disk. The store may hold more trials than the table asks for."""

    def __init__(self, path: Path, table: Table) -> None:
        self._path, self._table = path, table
        self._axis = len(table.shape) - 1
        self._unsaved: list[np.ndarray] = []
        self._rested_at = 0.0
        self._finish_swaps()
        self._clear_unborn_arrays()
        self._group = zarr.open_group(path, mode="r+", zarr_format=2, use_consolidated=False)
        self._arrays: dict[str, zarr.Array] = {}
        self._load()

    def _clear_unborn_arrays(self) -> None:
        """Remove the directory of an array that was killed before its metadata was written."""
        for folder in self._path.glob("*/"):
            entries = list(folder.iterdir())
            if all(entry.name == ".zattrs" or entry.suffix == ".partial" for entry in entries):
                shutil.rmtree(folder)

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
                    config={"write_empty_chunks": True},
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
            array = self._arrays[name]
            sizes = np.array(array.chunks[: self._axis + 1])
            corners = (
                np.unique(np.column_stack(np.unravel_index(cells, table.shape)) // sizes, axis=0)
                * sizes
            )
            for corner in corners:
                block = tuple(map(slice, corner, np.minimum(corner + sizes, table.shape)))
                array[block] = table.shaped(column)[block]
        self._unsaved = []

    def _prepare(self, name: str, column: np.ndarray) -> bool:
        """Create or widen the array for a result, and return whether that was needed."""
        old, dims = self._arrays.get(name), self._table.dims_of(name)
        if old is not None and old.dtype == column.dtype:
            return False
        if old is None:
            self._arrays[name] = self._create(self._group, name, dims, column)
            return True
        swap = self._path / _SWAP
        staged = self._create(
            zarr.open_group(swap / "new", mode="w", zarr_format=2), name, dims, column
        )
        staged[...] = np.asarray(old[...]).astype(column.dtype)
        (swap / "old").mkdir()
        (self._path / name).rename(swap / "old" / name)
        (swap / "new" / name).rename(self._path / name)
        self._finish_swaps()
        self._arrays[name] = zarr.open_array(self._path / name, mode="r+", zarr_format=2)
        return True

    def _finish_swaps(self) -> None:
        """Put back an array whose replacement never arrived, and clear the staging area."""
        for old in (self._path / _SWAP / "old").glob("*"):
            if not (self._path / old.name).exists():
                old.rename(self._path / old.name)
        shutil.rmtree(self._path / _SWAP, ignore_errors=True)

    def _consolidate(self) -> None:
        zarr.consolidate_metadata(self._path, zarr_format=2)
