"""Making sure that what was written has reached the disk."""

import errno
import os
from pathlib import Path


def sync(path: Path, *, evict: bool = False) -> None:
    """Flush a file or a folder. With `evict`, the next read is from the disk and not its cache."""
    if os.name != "posix" and path.is_dir():
        return
    handle = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
    try:
        os.fsync(handle)
        if evict and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(handle, 0, 0, os.POSIX_FADV_DONTNEED)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # a file system that cannot sync
            raise
    finally:
        os.close(handle)


def write_whole(path: Path, content: bytes, pending: Path) -> None:
    """Write a small file in one step, by way of the file `pending`."""
    try:
        pending.write_bytes(content)
        sync(pending)
        pending.replace(path)
    finally:
        pending.unlink(missing_ok=True)
