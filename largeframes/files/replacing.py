"""Putting a file or a folder in the place of another, only once it is complete and on disk."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from largeframes.support.disk import sync


def already_there(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; give --force to overwrite it")


@contextmanager
def replacing(path: Path, force: bool) -> Iterator[Path]:
    """Yield a path that takes the place of `path`, or of what that links to, unless this fails."""
    target = path.resolve()
    room = Path(tempfile.mkdtemp(".partial", ".", target.parent))  # which only its owner can read
    pending, former = room / f"new{path.suffix.lower()}", room / "former"
    try:
        yield pending
        if os.path.lexists(path) and not force:  # it appeared while the answer was computed
            raise already_there(path)
        _keep_permissions(target, pending)
        if pending.is_dir() and target.exists():  # a folder cannot replace one in one step
            target.rename(former)
        pending.replace(target)
        with suppress(OSError):  # the new file is in place, so this is no longer a failure
            sync(target.parent)
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        for folder in filter(Path.is_dir, entries(room)):  # the former one may be read-only
            with suppress(OSError):
                folder.chmod(stat.S_IRWXU)
        shutil.rmtree(room, ignore_errors=True)


def entries(path: Path) -> list[Path]:
    """Return `path` and all that lies within it, but no links."""
    return [each for each in (path, *path.rglob("*")) if not each.is_symlink()]


def _keep_permissions(old: Path, new: Path) -> None:
    for entry in entries(new):
        if (counterpart := old / entry.relative_to(new)).exists():
            before = counterpart.stat()
            with suppress(OSError, AttributeError):  # only the superuser can give a file away
                os.chown(entry, -1, before.st_gid)
                os.chown(entry, before.st_uid, -1)
            with suppress(OSError):  # some file systems have no modes
                entry.chmod(stat.S_IMODE(before.st_mode))
