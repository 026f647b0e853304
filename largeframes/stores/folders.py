"""Locking a store's directory, and writing its small files in one step."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PENDING = ".zattrs.partial"

_held: set[int] = set()


def _let_go_in_child() -> None:
    """A forked child shares its parent's locks, and would hold them for as long as it lives."""
    while _held:
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), _held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_in_child)


def local_directory(name: str, location: Any) -> Path:
    """Return the argument `name` as a directory, which is made if there is none."""
    if not isinstance(location, str | os.PathLike) or "://" in str(location):
        raise TypeError(f"{name} must be the path of a local directory, got {location!r}")
    path = Path(location).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"{name} {path} is a file, not a directory")
    path.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Keep a second writer out. The system drops the lock if this process dies."""
    if os.name != "posix":
        yield
        return
    import fcntl

    _held.add(handle := os.open(path, os.O_RDONLY))
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(refusal) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        with suppress(OSError):  # a child may not have got as far as letting go
            fcntl.flock(handle, fcntl.LOCK_UN)
        _held.discard(handle)
        os.close(handle)


def write_json(folder: Path, name: str, content: dict[str, Any]) -> None:
    (folder / PENDING).write_text(json.dumps(content))
    (folder / PENDING).replace(folder / name)
