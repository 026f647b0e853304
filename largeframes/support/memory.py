"""Refusing work that cannot fit in memory, before any of it is allocated."""

from largeframes.support import cgroups

#: Smaller requests are not worth the system calls.
_ALWAYS_FITS = 1 << 28


class TooLargeError(MemoryError, ValueError):
    """The arguments describe more than this machine can hold."""


def available_bytes() -> int:
    """Return what this process can still allocate, within any container or process limit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, cgroups.memory_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return int(max(0, min(room)))


def fits(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= available_bytes()


def require(size: float, what: str, remedy: str = "") -> None:
    """Raise `TooLargeError` unless `size` more bytes fit in memory."""
    if size > _ALWAYS_FITS and size > (room := available_bytes()):
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and {room / 2**30:,.1f} GiB is "
            f"available. {remedy}".rstrip()
        )
