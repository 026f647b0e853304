"""Proving that a worker sees the same stored arrays as its client.

Zarr reads a chunk that it cannot find as its fill value. So a store that is not there, such as a
relative path or ``memory://`` in another process, would silently read as zeros.
"""

import hashlib
import os
import sys
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np


class FileArray(ABC):
    """An array that travels as the name of its file, which each read opens."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @abstractmethod
    def __getitem__(self, region: Any) -> np.ndarray: ...


class Witness(NamedTuple):
    """What the client sees of a stored array."""

    source: Any
    place: str
    fingerprint: str


def witnesses_for(value: Any) -> list[Witness]:
    """Return one for each stored array anywhere within `value`, such as in a dask graph."""
    import cloudpickle

    zarr, sources = sys.modules.get("zarr"), {}

    class Search(cloudpickle.Pickler):
        def persistent_id(self, each: Any) -> int | None:
            if isinstance(each, FileArray):
                sources[id(each)] = each, each.path
            elif zarr and isinstance(each, zarr.Array):
                if not isinstance(each.store, zarr.storage.MemoryStore):  # which travels whole
                    sources[id(each)] = each, str(each.store_path)
            elif not isinstance(each, np.ndarray):
                return None
            return 0

    with open(os.devnull, "wb") as nowhere, suppress(Exception):  # dask reports what cannot travel
        Search(nowhere).dump(value)
    return [Witness(source, place, _fingerprint(source)) for source, place in sources.values()]


def _fingerprint(source: Any) -> str:
    """Return a digest of where an array is, of how much is stored, and of a few of its values."""
    try:
        seen = [] if isinstance(source, FileArray) else _zarr_outline(source)
        for share in (0, 0.5, 1):
            starts = (int(share * max(length - 8, 0)) for length in source.shape)
            seen.append(np.asarray(source[tuple(slice(n, n + 8) for n in starts)]).tobytes())
    except Exception as error:  # each kind of store fails in its own way
        return type(error).__name__
    return hashlib.sha256(repr(seen).encode()).hexdigest()


def _zarr_outline(array: Any) -> list[Any]:
    import zarr

    version, root = array.metadata.zarr_format, getattr(array.store, "root", None)
    again = zarr.open_array(array.store.with_read_only(True), path=array.path, zarr_format=version)
    return [root and os.path.abspath(root), again.shape, again.nchunks_initialized]


def _unseen(witnesses: list[Witness]) -> list[str]:
    return [each.place for each in witnesses if _fingerprint(each.source) != each.fingerprint]


def _refuse(places: list[str]) -> None:
    if places:
        raise FileNotFoundError(
            f"a worker cannot see {places[0]} as the client does; open it by an absolute path, on "
            "a file system that the client and all workers share, or load it into memory"
        )


def require_seen_here(witnesses: list[Witness]) -> None:
    _refuse(_unseen(witnesses))


def require_seen_by_workers(client: Any, witnesses: list[Witness]) -> None:
    if witnesses:
        _refuse([place for own in client.run(_unseen, witnesses).values() for place in own])


def computed(lazy: Any) -> Any:
    """Compute a dask collection, on any active client's workers only if they see its sources."""
    import dask

    client = getattr(dask.base.get_scheduler(collections=[lazy]), "__self__", None)
    if hasattr(client, "scheduler_info"):
        require_seen_by_workers(client, witnesses_for(lazy))
    return lazy.compute()
