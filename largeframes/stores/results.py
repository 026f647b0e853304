"""The store that ``out`` names: format 1, which ``docs/cluster.md`` describes."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import zarr

from largeframes.model.result import Reconstruction, Status
from largeframes.stores.folders import PENDING, local_directory, locked, write_json
from largeframes.stores.identity import difference

FORMAT_KEY = "largeframes_result_format"
FORMAT_VERSION = 1

_RECORDS, _WORK = "records", "work"
_OWN = {".zattrs", ".zgroup", PENDING, "x", _RECORDS, _WORK}

#: A record with a name that starts so stands for finished work, which must never be lost.
DONE = "done"

_PLAIN_FIELDS = ("message", "iterations", "applications", "path", "fill_error")
_ARRAY_FIELDS = ("residuals", "step_sizes", "error_estimate")

Record = dict[str, Any]


@dataclass(frozen=True)
class ResultStore:
    """Small enough to send with every task."""

    path: Path
    token: str  #: changes whenever the directory is given to another call
    layout: dict[str, Any]  #: how the work was divided when it began

    def refusal(self, cause: str) -> ValueError:
        return _refusal(self.path, cause)

    def create(
        self,
        name: str,
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: np.dtype,
        dimensions: Sequence[object],
    ) -> None:
        """Make an array, unless it is there. Values that were never written read as NaN."""
        if not (self.path / name / ".zarray").exists():
            fill = np.nan if dtype.kind in "fc" else 0
            plain: Any = {"zarr_format": 2, "compressors": None, "fill_value": fill}
            attributes: Any = {"_ARRAY_DIMENSIONS": list(map(str, dimensions))}
            zarr.create_array(
                self.path / name,
                shape=tuple(shape),
                chunks=tuple(chunks),
                dtype=dtype,
                attributes=attributes,
                overwrite=True,
                **plain,
            )

    def array(self, name: str) -> Any:
        """Open an array, after making sure that the store is still this call's, and in sight."""
        if _attributes(self.path).get("token") != self.token:
            raise FileNotFoundError(
                f"out {self.path} is gone, or this process cannot see it; it must be on a file "
                "system that the client and all workers share"
            )
        return zarr.open_array(self.path / name, mode="r+", zarr_format=2)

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
        return self._record(name).exists()

    def save(self, name: str, record: Record) -> Record:
        """Write a record in one step, and return it."""
        pending = self.path / _RECORDS / f"{uuid.uuid4().hex}.partial"
        with pending.open("wb") as file:
            np.savez(file, **record)
            file.flush()
            os.fsync(file.fileno())
        pending.replace(self._record(name))
        return record

    def load(self, name: str) -> Record:
        with np.load(self._record(name), allow_pickle=False) as stored:
            return {key: stored[key][()] for key in stored}


def as_record(result: Reconstruction) -> Record:
    """Return all of a result but its signal and its weight, as arrays."""
    plain = {name: getattr(result, name) for name in _PLAIN_FIELDS}
    plain |= {"status": result.status.name, "statuses": [each.name for each in result.statuses]}
    return {"report": json.dumps(plain)} | {name: getattr(result, name) for name in _ARRAY_FIELDS}


def from_record(record: Record, x: Any = None) -> Reconstruction:
    fields = json.loads(str(record["report"])) | {name: record[name] for name in _ARRAY_FIELDS}
    fields["status"] = Status[fields["status"]]
    fields["statuses"] = tuple(Status[name] for name in fields["statuses"])
    return Reconstruction(x=x, **fields)


@contextmanager
def open_results(
    location: Any, identity: dict[str, Any], layout: dict[str, Any]
) -> Iterator[ResultStore]:
    """Claim a directory for the call with this `identity`. One that is resumed keeps its layout."""
    path = local_directory("out", location).resolve()
    with locked(path, f"out {path} is in use by another call"):
        stored, names = _attributes(path), {entry.name for entry in path.iterdir()}
        if FORMAT_KEY not in stored and names - {PENDING}:
            raise _refusal(path, "other files")
        if stored.get(FORMAT_KEY, FORMAT_VERSION) != FORMAT_VERSION:
            raise ValueError(
                f"out {path} has format {stored[FORMAT_KEY]}, which needs a newer largeframes"
            )
        if any((path / _RECORDS).glob(f"{DONE}*.npz")):
            if cause := difference(stored["identity"], identity):
                raise _refusal(path, f"the result of a call with {cause}")
        elif names - _OWN:
            raise _refusal(path, "other files")
        else:
            stored = _begin(path, identity, layout)
        yield ResultStore(path, stored["token"], stored["layout"])


def _refusal(path: Path, cause: str) -> ValueError:
    return ValueError(f"out {path} holds {cause}; choose a new or empty directory")


def _attributes(path: Path) -> dict[str, Any]:
    try:
        found = json.loads((path / ".zattrs").read_text())
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


def _begin(path: Path, identity: dict[str, Any], layout: dict[str, Any]) -> dict[str, Any]:
    """Start afresh, in a directory that is empty or holds no finished work."""
    own = {"token": uuid.uuid4().hex, "identity": identity, "layout": layout}
    write_json(path, ".zattrs", {FORMAT_KEY: FORMAT_VERSION} | own)
    for name in ("x", _RECORDS, _WORK):
        if (path / name).exists():
            shutil.rmtree(path / name)
    # As groups, these folders pass without a warning in readers that list the store.
    for folder in (path, path / _RECORDS, path / _WORK):
        folder.mkdir(exist_ok=True)
        write_json(folder, ".zgroup", {"zarr_format": 2})
    return _attributes(path)
