"""The store that ``out`` names: format 1, which ``docs/cluster.md`` describes."""

import io
import json
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import zarr

from largeframes.jobs.fingerprints import difference, first_difference
from largeframes.jobs.store import Store, write_json
from largeframes.jobs.tiling import Region
from largeframes.problem.model.result import Note, Reconstruction, Status
from largeframes.support.disk import write_whole

_RECORDS, _WORK = "records", "work"
_OWN = {".zattrs", ".zgroup", "x", _RECORDS, _WORK}

#: A record with a name that starts so stands for finished work, which must never be lost.
DONE = "done"

_PLAIN_FIELDS = ("message", "iterations", "applications", "path", "fill_error", "method")
_ARRAY_FIELDS = ("residuals", "step_sizes", "error_estimate")

Record = dict[str, Any]


@dataclass(frozen=True)
class ResultStore(Store):
    token: str = ""  #: changes whenever the directory is given to another call
    layout: dict[str, Any] = field(default_factory=dict)  #: how the work was divided at first

    argument, owner, format_key = "out", "call", "largeframes_result_format"

    def create(
        self,
        name: str,
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: np.dtype,
        dimensions: Sequence[object],
    ) -> None:
        """Make an array, unless it is there. Values that were never written read as NaN."""
        attributes: Any = {"_ARRAY_DIMENSIONS": _apart_from(name, list(map(str, dimensions)))}
        if not (self.path / name / ".zarray").exists():
            fill = np.nan if dtype.kind in "fc" else 0
            plain: Any = {"zarr_format": 2, "compressors": None, "fill_value": fill}
            zarr.create_array(
                self.path / name,
                shape=tuple(shape),
                chunks=tuple(chunks),
                dtype=dtype,
                attributes=attributes,
                overwrite=True,
                **plain,
            )
        stored = self.array(name)
        if stored.shape != tuple(shape):
            raise self.refusal(f"a result of another shape, {stored.shape}")
        if stored.dtype != dtype:
            raise self.refusal(f"a result of another type, {stored.dtype}")
        if name in stored.attrs.get("_ARRAY_DIMENSIONS", [name]):
            stored.update_attributes(attributes)

    def array(self, name: str) -> Any:
        """Open an array, after making sure that the store is still this call's, and in sight."""
        if self.attributes().get("token") != self.token:
            raise FileNotFoundError(
                f"out {self.path} is gone, or this process cannot see it; it must be on a file "
                "system that the client and all workers share"
            )
        return self.writable(name)

    def is_intact(self, region: Region, checksum: int | None) -> bool:
        """Return whether a region of the result is all there, and has any `checksum` given."""
        return not self.lost_chunks("x", region) and (
            checksum is None or checksum == self.checksum("x", region)
        )

    def discard(self, region: Region) -> None:
        """Remove a region's chunks, as Zarr may fail to write over damaged ones."""
        for _, file in self.chunk_files("x", region):
            file.unlink(missing_ok=True)

    def work(self, name: str) -> str:
        """Return the name of an array that `finish` removes."""
        return f"{_WORK}/{name}"

    def finish(self) -> dask.array.Array:
        """Remove the working arrays, and return the result."""
        shutil.rmtree(self.path / _WORK, ignore_errors=True)
        stored = zarr.open_array(self.path / "x", mode="r", zarr_format=2)
        # A copy of the store has the same token, but no other x has both it and this path.
        name = f"x-{dask.base.tokenize(self.token, str(self.path))}"
        return dask.array.from_zarr(stored, chunks=tuple(self.layout["chunks"]), name=name)

    def _record(self, name: str) -> Path:
        return self.path / _RECORDS / f"{name}.npz"

    def has(self, name: str) -> bool:
        return zipfile.is_zipfile(self._record(name))

    def has_finished_work(self) -> bool:
        return any((self.path / _RECORDS).glob(f"{DONE}*.npz"))

    def forget(self, pattern: str) -> None:
        """Remove the records whose names match, so that their work is done again."""
        for record in (self.path / _RECORDS).glob(f"{pattern}.npz"):
            record.unlink()

    def save(self, name: str, record: Record) -> None:
        """Write a record in one step."""
        np.savez(content := io.BytesIO(), **record)
        pending = self.path / _RECORDS / f"{uuid.uuid4().hex}.partial"
        write_whole(self._record(name), content.getvalue(), pending)

    def load(self, name: str) -> Record:
        with np.load(self._record(name), allow_pickle=False) as stored:
            return {key: stored[key][()] for key in stored}


def _apart_from(name: str, dimensions: list[str]) -> list[str]:
    """xarray takes an array for a coordinate if one of its dimensions has its name."""
    other = name
    while other in dimensions:
        other += "_"
    return [other if each == name else each for each in dimensions]


def as_record(result: Reconstruction) -> Record:
    """Return all of a result but its signal and its weight, as arrays."""
    plain = {name: getattr(result, name) for name in _PLAIN_FIELDS}
    plain |= {"status": result.status.name, "statuses": [each.name for each in result.statuses]}
    arrays = {name: getattr(result, name) for name in _ARRAY_FIELDS}
    return {"report": json.dumps(plain), "notes": json.dumps(result.notes)} | arrays


def from_record(record: Record, x: Any = None) -> Reconstruction:
    fields = json.loads(str(record["report"])) | {name: record[name] for name in _ARRAY_FIELDS}
    fields["status"] = Status[fields["status"]]
    fields["statuses"] = tuple(Status[name] for name in fields["statuses"])
    return Reconstruction(x=x, notes=notes_in(record), **fields)


def notes_in(record: Record) -> tuple[Note, ...]:
    """A record need not have any."""
    return tuple(Note(*each) for each in json.loads(str(record.get("notes", "[]"))))


@contextmanager
def open_results(
    location: Any, identity: dict[str, Any], details: dict[str, Any], layout: dict[str, Any]
) -> Iterator[ResultStore]:
    """Claim a directory for the call that is described. One that is resumed keeps its layout."""
    with ResultStore.owned(location) as store:
        if store.has_finished_work():
            if name := _other_argument(store.attributes(), identity, details):
                raise store.refusal(f"the result of a call with another {name}")
        elif store.entries() - _OWN:
            raise store.refusal("other files")
        else:
            _begin(store, {"identity": identity, "details": details, "layout": layout})
        stored = store.attributes()
        yield replace(store, token=stored["token"], layout=stored["layout"])


def _other_argument(stored: dict[str, Any], identity: dict[str, Any], details: dict) -> str:
    old = stored.get("identity", {})
    # A foreign prior's digest sees what a solve changes, so the details decide. They cannot see a
    # keyword that the store's release lacked, which makes the description longer.
    if "details" in stored and _layout(old.get("prior")) == _layout(identity.get("prior")):
        old = old | {"prior": identity.get("prior")}
    return difference(old, identity) or first_difference(stored.get("details", {}), details)


def _layout(description: Any) -> Any:
    return list(map(_layout, description)) if isinstance(description, list) else bool(description)


def _begin(store: ResultStore, attributes: dict[str, Any]) -> None:
    """Start afresh, in a directory that is empty or holds no finished work."""
    store.set_attributes({"token": uuid.uuid4().hex} | attributes)
    for name in ("x", _RECORDS, _WORK):
        if (store.path / name).exists():
            shutil.rmtree(store.path / name)
    # As groups, these folders pass without a warning in readers that list the store.
    for folder in (store.path, store.path / _RECORDS, store.path / _WORK):
        folder.mkdir(exist_ok=True)
        write_json(folder, ".zgroup", {"zarr_format": 2})
