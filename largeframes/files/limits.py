"""Limits on what a file may declare and expand to, so that a small one cannot exhaust a machine."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from largeframes.support import memory

#: While a file is decoded the process may grow by this, and by some copies of what is declared.
_SLACK_BYTES = 1 << 29
_ALLOWED_COPIES = 4

#: A variable with more values, or chunks, than these must have bytes on disk to show for them.
_MAX_UNBACKED_VALUES = 1 << 24
_MAX_UNBACKED_CHUNKS = 10_000
_VALUES_PER_BYTE = 1000

_ceiling: ContextVar[int | None] = ContextVar("largeframes_ceiling", default=None)


def require_room(shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that a header declares if it cannot fit in memory, and else allow for it."""
    shape = tuple(map(int, shape))
    size = math.prod(shape) * itemsize
    memory.require(size, f"the declared shape {shape}")
    allow(size)


def allow(size: int) -> None:
    """Let the file that is being decoded expand to `size` more bytes."""
    if (ceiling := _ceiling.get()) is not None:
        _set_ceiling(min(ceiling + _ALLOWED_COPIES * size, sys.maxsize))


@contextmanager
def bounded_decoding(path: Path) -> Iterator[None]:
    """Make an allocation fail that goes far beyond what the file declares.

    Each library decompresses in its own way, and several do so without a bound, so the bound is
    set on the process. Only Linux counts all allocations against it.
    """
    if sys.platform != "linux":
        yield
        return
    import resource

    import psutil

    before = resource.getrlimit(resource.RLIMIT_DATA)
    stack = max(resource.getrlimit(resource.RLIMIT_STACK)[0], 1 << 23)
    threads = 2 * (os.cpu_count() or 1) + 4  # that the decoders may start
    ceiling = psutil.Process().memory_info().data + _SLACK_BYTES + threads * stack
    _set_ceiling(ceiling + _ALLOWED_COPIES * path.stat().st_size)
    try:
        yield
    except memory.TooLargeError:
        raise
    except MemoryError:
        raise ValueError("its contents expand to far more than it declares") from None
    finally:
        _ceiling.set(None)
        resource.setrlimit(resource.RLIMIT_DATA, before)


def _set_ceiling(size: int) -> None:
    import resource

    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    _ceiling.set(size)
    resource.setrlimit(resource.RLIMIT_DATA, (size if hard < 0 else min(size, hard), hard))


def require_few_chunks(path: Path, shape: Sequence[int], chunks: Sequence[int]) -> None:
    """Refuse chunks that take long to visit, even though they were never written."""
    count = math.prod(-(-n // max(side, 1)) for n, side in zip(shape, chunks, strict=True))
    if count > _MAX_UNBACKED_CHUNKS and not _has_bytes(path, count):
        raise ValueError(f"it declares {count:,} chunks, which is more than it has bytes")


def require_stored_values(path: Path, shape: Sequence[int]) -> None:
    """Refuse to work part by part through values of which next to none can be in the file."""
    count = math.prod(shape)
    if count > _MAX_UNBACKED_VALUES and not _has_bytes(path, count // _VALUES_PER_BYTE):
        raise ValueError(
            f"it declares {count:,} values, which is over {_VALUES_PER_BYTE:,} for each of its "
            "bytes; if that is right, open it with xarray and call restore with out"
        )


def _has_bytes(path: Path, wanted: int) -> bool:
    for each in path.rglob("*") if path.is_dir() else [path]:
        wanted -= each.stat().st_size if each.is_file() else 0
        if wanted <= 0:
            return True
    return False
