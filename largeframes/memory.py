"""Refusing work that cannot fit in memory, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

#: Smaller requests are not worth the system calls.
_ALWAYS_FITS = 1 << 28

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The arguments describe more than this machine can hold."""


def available_bytes() -> int:
    """Return what this process can still allocate, within any container or process limit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(0, min(room))


def require(size: float, what: str, remedy: str = "") -> None:
    """Raise `TooLargeError` unless `size` more bytes fit in memory."""
    if size > _ALWAYS_FITS and size > (room := available_bytes()):
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and {room / 2**30:,.1f} GiB is "
            f"available. {remedy}".rstrip()
        )
