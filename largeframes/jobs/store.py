"""What both stores are: a Zarr directory with a format, that one call at a time has to itself."""

import itertools
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import filelock
import numpy as np
import zarr

from largeframes.jobs.tiling import Region
from largeframes.support.disk import sync, write_whole

_PENDING = ".zattrs.partial"

#: So that a chunk which is absent is known to be lost, and not to be all fill values.
WRITE_ALL: Any = {"write_empty_chunks": True}


_locked_handles: set[int] = set()


@dataclass(frozen=True)
class Store:
    """Small enough to send with every task."""

    path: Path

    argument: ClassVar[str]  #: that names the directory
    owner: ClassVar[str]  #: what to call its user
    format_key: ClassVar[str]
    format_version: ClassVar[int] = 1

    @classmethod
    @contextmanager
    def owned(cls, location: Any) -> Iterator[Self]:
        """Lock a directory that is empty or has this format, and refuse any other."""
        store = cls(_local_directory(cls.argument, location))
        with _locked(store.path, f"{cls.argument} {store.path} is in use by another {cls.owner}"):
            version = store.attributes().get(cls.format_key)
            if version is None and store.entries():
                raise store.refusal("other files")
            if version not in (None, cls.format_version):
                raise ValueError(
                    f"{cls.argument} {store.path} has format {version}, which needs a newer "
                    "largeframes"
                )
            yield store

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.argument} {self.path} holds {cause}; repeat the call that made it, or choose "
            "a new or empty directory"
        )

    def entries(self) -> set[str]:
        return {entry.name for entry in self.path.iterdir()} - {_PENDING}

    def attributes(self) -> dict[str, Any]:
        try:
            found = json.loads((self.path / ".zattrs").read_text())
        except (OSError, ValueError):
            return {}
        return found if isinstance(found, dict) else {}

    def set_attributes(self, attributes: dict[str, Any]) -> None:
        write_json(self.path, ".zattrs", {self.format_key: self.format_version} | attributes)

    def writable(self, name: str) -> Any:
        return zarr.open_array(self.path / name, mode="r+", zarr_format=2).with_config(WRITE_ALL)

    def _metadata(self, name: str) -> dict[str, Any]:
        return json.loads((self.path / name / ".zarray").read_text())

    def chunk_files(self, name: str, region: Region | None = None) -> list[tuple[Region, Path]]:
        """Return the place and the file of each chunk of an array that a region touches."""
        metadata = self._metadata(name)
        sides, spans = metadata["chunks"], region or [slice(0, n) for n in metadata["shape"]]
        numbers = (range(s.start // n, -(-s.stop // n)) for s, n in zip(spans, sides, strict=True))
        return [
            (
                tuple(slice(at * n, (at + 1) * n) for at, n in zip(index, sides, strict=True)),
                self.path / name / ".".join(map(str, index)),
            )
            for index in itertools.product(*numbers)
        ]

    def lost_chunks(self, name: str, region: Region | None = None) -> list[tuple[Region, Path]]:
        """Return those `chunk_files` that are absent, empty, or if uncompressed cut short."""
        metadata = self._metadata(name)
        whole = np.prod(metadata["chunks"]) * np.dtype(metadata["dtype"]).itemsize
        least = 1 if metadata["compressor"] else whole
        chunks = self.chunk_files(name, region)
        return [each for each in chunks if not each[1].is_file() or each[1].stat().st_size < least]

    def seal(self, name: str, region: Region) -> int:
        """Flush a region's chunks to the disk, and return their checksum."""
        for _, file in self.chunk_files(name, region):
            sync(file)
        return self.checksum(name, region)

    def checksum(self, name: str, region: Region) -> int:
        total = 0
        for _, file in self.chunk_files(name, region):
            total = zlib.crc32(file.read_bytes(), total)
        return total


def write_json(folder: Path, name: str, content: dict[str, Any]) -> None:
    write_whole(folder / name, json.dumps(content).encode(), folder / _PENDING)


def _local_directory(name: str, location: Any) -> Path:
    """Return the argument `name` as a directory, which is made if there is none."""
    if not isinstance(location, str | os.PathLike) or "://" in str(location):
        raise TypeError(f"{name} must be the path of a local directory, got {location!r}")
    path = Path(location).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"{name} {path} is a file, not a directory")
    path.mkdir(parents=True, exist_ok=True)
    return path.resolve()


@contextmanager
def _locked(path: Path, refusal: str) -> Iterator[None]:
    """Keep a second writer out. The system drops the lock if this process dies.

    The lock is on the directory itself, as Zarr warns of any other file that it finds in a group.
    """
    with ExitStack() as stack:
        with suppress(OSError):  # Windows and some network file systems have no such locks
            handle = os.open(path, os.O_RDONLY)
            _locked_handles.add(handle)
            stack.callback(_unlock, handle)
            if not filelock.lock_descriptor(handle, blocking=False):
                raise ValueError(refusal)
        yield


def _unlock(handle: int) -> None:
    with suppress(OSError):  # a child may not have got as far as letting go
        filelock.unlock_descriptor(handle)
    _locked_handles.discard(handle)
    os.close(handle)


def _drop_locks_in_child() -> None:
    """A forked child shares its parent's locks, and would hold them for as long as it lives."""
    while _locked_handles:
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), _locked_handles.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_locks_in_child)
