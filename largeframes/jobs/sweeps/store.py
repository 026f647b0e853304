"""A sweep's results as a Zarr directory that survives being killed at any moment.

Zarr replaces each file atomically. Values are written before the flags that mark their trials
done, and the consolidated metadata, which is all that xarray reads, is written last.
"""

import json
import math
import shutil
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from largeframes.jobs.fingerprints import (
    other_code,
    other_identity,
    other_values,
    sweep_fingerprints,
)
from largeframes.jobs.store import WRITE_ALL, Store, write_json
from largeframes.jobs.sweeps.job import DONE, TRIAL, Table, blank, check_alike

_CHUNK_BYTES = 1 << 20
_CHUNK_TRIALS = 1024

#: Writing may take up to this share of the time; results wait in memory meanwhile.
_MAX_WRITE_SHARE = 0.2

_SWAP = ".swap"  #: the folder of an array that is changing its type
_GROWING = ".growing"  #: the folder of a larger grid's arrays
_GROWN = ".grown"  #: its name once they are complete

_FINGERPRINTS = "fingerprints"


class SweepStore(Store):
    argument = "store"
    owner = "sweep"
    format_key = "largeframes_format"


@contextmanager
def open_mirror(location: Any, identity: dict[str, Any], table: Table) -> Iterator["Mirror"]:
    """Claim the directory for this sweep, and load what it holds into `table`."""
    with SweepStore.owned(location) as store:
        _finish_growing(store.path)
        stored, attributes = _claim(store, identity, sweep_fingerprints(table.job))
        _remove_leftovers(store.path)
        if _FINGERPRINTS not in stored:
            # Such a store left out the chunks that held only fill values. It gains fingerprints
            # after it has gained those chunks, so a kill in between loses no trial.
            for name in _arrays_over(store.path, table.dims):
                _write_absent_chunks(store, name)
        _forget_lost_trials(store)
        if stored["grid"] != attributes["grid"]:
            _grow(store.path, stored["grid"], attributes)
        elif stored != attributes:
            store.set_attributes(attributes)
        mirror = Mirror(store, table)
        try:
            yield mirror
        finally:
            mirror.flush()


def _claim(
    store: SweepStore, identity: dict[str, Any], prints: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attributes that the store has, and those that it is to have; or refuse it."""
    own = identity | {_FINGERPRINTS: json.dumps(prints)}
    if not store.entries():
        store.set_attributes(own)
    stored = store.attributes()
    old_prints = json.loads(stored.get(_FINGERPRINTS, own[_FINGERPRINTS]))
    if difference := other_identity(stored, identity) or other_values(old_prints, prints):
        raise store.refusal(f"a different sweep: {difference}")
    if changed := other_code(old_prints, prints):
        warnings.warn(
            f"the trial's {changed} has changed since store {store.path} was written; its results "
            "are kept, so if they would differ now, use a new store",
            stacklevel=6,
        )
    if not (store.path / ".zgroup").exists():
        write_json(store.path, ".zgroup", {"zarr_format": 2})
    return stored, stored | own


def _arrays_over(path: Path, dims: tuple[str, ...]) -> dict[str, zarr.Array]:
    """Return the results and their flags, which are the arrays that begin with these `dims`."""
    group = zarr.open_group(path, mode="r+", zarr_format=2, use_consolidated=False)
    found = {}
    for name, array in group.arrays():
        own: Any = array.attrs.get("_ARRAY_DIMENSIONS", [])
        if name != TRIAL and tuple(own[: len(dims)]) == dims:
            found[name] = array
    return found


def _write_absent_chunks(store: SweepStore, name: str) -> None:
    """Store the fill value, or else zero, wherever an array has no chunk."""
    array = store.writable(name)
    for region, file in store.chunk_files(name):
        if not file.exists():
            array[region] = 0 if array.fill_value is None else array.fill_value


def _forget_lost_trials(store: SweepStore) -> None:
    """Mark the trials as not done whose chunks have gone, which would read as NaN or zero."""
    if not (store.path / DONE / ".zarray").exists():
        return
    flags = store.writable(DONE)
    for region, file in store.lost_chunks(DONE):
        file.unlink(missing_ok=True)
        flags[region] = False
    done, dims = np.array(flags[...]), flags.attrs.get("_ARRAY_DIMENSIONS")
    for name in _result_names(store.path, dims) if done.any() else ():
        if not (store.path / name / ".zarray").exists():
            raise store.refusal(f"a sweep that has lost its result {name!r}")
        for region, file in store.lost_chunks(name):
            if done[region[: done.ndim]].any():
                flags[region[: done.ndim]] = False
                file.unlink(missing_ok=True)


def _result_names(path: Path, dims: Any) -> list[str]:
    """Return the arrays over the grid and the trials that are there, or were when it was listed."""
    listed = path / ".zmetadata"
    described = json.loads(listed.read_text())["metadata"] if listed.exists() else {}
    for file in path.glob("*/.zattrs"):
        if (file.parent / ".zarray").exists():
            described[f"{file.parent.name}/.zattrs"] = json.loads(file.read_text())
    return [
        key.partition("/")[0]
        for key, own in described.items()
        if key.endswith("/.zattrs") and own.get("_ARRAY_DIMENSIONS", [])[: len(dims)] == dims
        if key.partition("/")[0] not in (DONE, TRIAL)
    ]


def _grow(path: Path, old_grid: str, attributes: dict[str, Any]) -> None:
    """Give the store the grid in `attributes`, which has every value of `old_grid`.

    The new arrays are written aside. Renaming their folder commits the move, and after a kill
    whoever opens the store next finishes it.
    """
    old, new = json.loads(old_grid), json.loads(attributes["grid"])
    places = np.ix_(*([new[name].index(label) for label in labels] for name, labels in old.items()))
    staged = zarr.open_group(path / _GROWING, mode="w", zarr_format=2)
    for name, array in _arrays_over(path, (*new, TRIAL)).items():
        shape = *map(len, new.values()), *array.shape[len(new) :]
        values = np.full(shape, blank(array.dtype), array.dtype)
        values[places] = array[...]
        options: Any = {"chunks": array.chunks, "fill_value": array.fill_value, "config": WRITE_ALL}
        staged.create_array(name, data=values, attributes=dict(array.attrs), **options)
    write_json(path / _GROWING, ".zattrs", attributes)
    (path / _GROWING).rename(path / _GROWN)
    _finish_growing(path)


def _finish_growing(path: Path) -> None:
    """Complete a move that was committed, and drop one that was not."""
    ready = path / _GROWN
    if (ready / ".zattrs").exists():
        (path / ".zmetadata").unlink(missing_ok=True)
        for array in filter(Path.is_dir, list(ready.iterdir())):
            shutil.rmtree(path / array.name, ignore_errors=True)
            array.rename(path / array.name)
        (ready / ".zattrs").replace(path / ".zattrs")
    for folder in (ready, path / _GROWING):
        shutil.rmtree(folder, ignore_errors=True)


def _remove_leftovers(path: Path) -> None:
    """Undo what a kill left half done: a swap of arrays, or an array without its metadata."""
    for old in (path / _SWAP / "old").glob("*"):
        if not (path / old.name).exists():
            old.rename(path / old.name)
    shutil.rmtree(path / _SWAP, ignore_errors=True)
    for folder in path.glob("*/"):
        if all(entry.name == ".zattrs" or entry.suffix == ".partial" for entry in folder.iterdir()):
            shutil.rmtree(folder)


class Mirror:
    """Mirrors a `Table` on disk. The store may hold more trials than the table asks for."""

    def __init__(self, store: SweepStore, table: Table) -> None:
        self._store, self._table = store, table
        self._axis = len(table.shape) - 1
        self._unsaved: list[np.ndarray] = []
        self._next_write_at = 0.0
        self._group = zarr.open_group(store.path, mode="r+", zarr_format=2, use_consolidated=False)
        self._arrays = _arrays_over(store.path, table.dims)
        self._load()

    def _load(self) -> None:
        table = self._table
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
                    config=WRITE_ALL,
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
            converted = (np.asarray(each) for each in held if each.dtype != dtype)
            if not all(_converts_exactly(each, dtype) for each in converted):
                raise ValueError(
                    f"the result {name!r} would have to become {dtype}, which cannot hold its "
                    "integers exactly; return one type throughout"
                )

    def save(self, cells: np.ndarray) -> None:
        """Write newly finished cells now, or soon if they arrive faster than is worth writing."""
        self._unsaved.append(cells)
        if (began := time.monotonic()) >= self._next_write_at:
            self.flush()
            self._next_write_at = began + (time.monotonic() - began) / _MAX_WRITE_SHARE

    def flush(self) -> None:
        """Write every finished cell that is not on disk yet."""
        if not self._unsaved:
            return
        table, cells = self._table, np.concatenate(self._unsaved)
        places = np.column_stack(np.unravel_index(cells, table.shape))
        changed = [self._create_or_widen(name, column) for name, column in table.values.items()]
        if any(changed):
            self._consolidate()
        for name, column in {**table.values, DONE: table.done}.items():
            array = self._arrays[name].with_config(WRITE_ALL)
            sizes = np.array(array.chunks[: self._axis + 1])
            for corner in np.unique(places // sizes, axis=0) * sizes:
                block = tuple(map(slice, corner, np.minimum(corner + sizes, table.shape)))
                array[block] = _blank_unfinished(
                    table.shaped(column)[block], table.shaped(table.done)[block], array.dtype
                )
        self._unsaved = []

    def _create_or_widen(self, name: str, column: np.ndarray) -> bool:
        """Create or widen the array for a result, and return whether that was needed."""
        old, dims = self._arrays.get(name), self._table.dims_of(name)
        if old is not None and np.can_cast(column.dtype, old.dtype):
            return False
        if old is None:
            self._arrays[name] = self._create(self._group, name, dims, column)
            return True
        swap, current = self._store.path / _SWAP, self._store.path / name
        column = column[:0].astype(np.result_type(old.dtype, column))
        staged = self._create(
            zarr.open_group(swap / "new", mode="w", zarr_format=2), name, dims, column
        )
        staged.with_config(WRITE_ALL)[...] = _blank_unfinished(
            np.asarray(old[...]), np.asarray(self._arrays[DONE][...]), column.dtype
        )
        (swap / "old").mkdir()
        current.rename(swap / "old" / name)
        (swap / "new" / name).rename(current)
        _remove_leftovers(self._store.path)
        self._arrays[name] = self._store.writable(name)
        return True

    def _consolidate(self) -> None:
        for name, array in self._arrays.items():
            if array.fill_value is None:  # Zarr 2 reads such an array's unwritten chunks as garbage
                _write_absent_chunks(self._store, name)
        zarr.consolidate_metadata(self._store.path, zarr_format=2)


def _converts_exactly(values: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(invalid="ignore"):
        return values.dtype.kind not in "iu" or np.array_equal(
            values.astype(dtype).real.astype(values.dtype), values
        )


def _blank_unfinished(values: np.ndarray, done: np.ndarray, dtype: np.dtype) -> np.ndarray:
    result = values.astype(dtype)
    result[~done] = blank(dtype)
    return result
