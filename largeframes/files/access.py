"""Loading and saving any format: one clear error, and output that appears only when complete."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.formats import FORMATS, WRITTEN, Format, format_of

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def load(name: str, options: ReadOptions) -> Loaded:
    """Read the file `name`, or the variable that ``FILE:NAME`` picks from it."""
    path, _, variable = name.rpartition(":")
    picks = any(path.lower().rstrip("/").endswith(f.suffixes) for f in FORMATS if f.has_variables)
    file = Loaded(Path(path), variable) if picks else Loaded(Path(name))
    kind = format_of(file.path)
    if not (file.path.is_dir() if kind.is_folder else file.path.is_file()):
        cause = f"is not a {'folder' if kind.is_folder else 'file'}"
        raise FileNotFoundError(f"{file.path} {cause if file.path.exists() else 'does not exist'}")
    with _explained("read", name, kind):
        if file.path.is_file() and file.path.stat().st_size == 0:
            raise ValueError("the file is empty")
        kind.code().read(file, options)
    if file.values.dtype.kind not in "biufc" or 0 in file.values.shape:
        raise ValueError(
            f"{name} holds no numbers: it has {file.values.dtype}{list(file.values.shape)}"
        )
    return file


@contextmanager
def _explained(verb: str, name: object, kind: Format) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        install = f'pip install "largeframes[{kind.extra or "all"}]"'
        raise ImportError(f"cannot {verb} {name} without {error.name}: {install}") from None
    except Exception as error:  # each library reports a damaged file in its own way
        raise ValueError(f"cannot {verb} {name}: {str(error) or type(error).__name__}") from None


def check_target(path: Path, force: bool, suffixes: tuple[str, ...] = WRITTEN) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its extension must be one of {' '.join(suffixes)}")
    is_store = format_of(path).is_folder and any((path / mark).is_file() for mark in _ZARR_MARKS)
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)) or (
        path.is_dir() and not is_store
    ):
        raise OSError(f"cannot write {path}: it must be a file in a writable directory that exists")
    if os.path.lexists(path) and not force:
        raise _exists(path)


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; give --force to overwrite it")


def check_output(path: Path, output: Output) -> None:
    """Refuse a format that lacks its library, or cannot hold values of this shape and type."""
    kind = format_of(path)
    with _explained("write", path, kind):
        if check := getattr(kind.code(), "check", None):
            check(output)


@contextmanager
def atomic(path: Path, force: bool) -> Iterator[Path]:
    """Yield a path whose file, or folder, takes the place of `path` only once it is complete."""
    room = path.with_name(f".{uuid.uuid4().hex}.partial")
    pending, former = room / f"new{path.suffix.lower()}", room / "former"
    room.mkdir()
    try:
        yield pending
        if pending.is_file():
            with pending.open("rb+") as file:
                os.fsync(file.fileno())
        if os.path.lexists(path) and not force:  # it appeared while the answer was computed
            raise _exists(path)
        if pending.is_dir() and os.path.lexists(path):  # a folder cannot replace one in one step
            path.rename(former)
        pending.replace(path)
    finally:
        if os.path.lexists(former) and not os.path.lexists(path):
            former.rename(path)
        shutil.rmtree(room, ignore_errors=True)


def save(path: Path, output: Output, force: bool) -> list[str]:
    """Write `output` in the format of the extension, and return notes on what that changed."""
    check_output(path, output)
    kind, source = format_of(path), output.source
    with atomic(path, force) as pending, _explained("write", path, kind):
        code = kind.code()
        if source and format_of(source.path) is kind and hasattr(code, "rewrite"):
            return code.rewrite(pending, output)
        lost = [f"did not keep {', '.join(source.metadata)}"] if source and source.metadata else []
        return code.write(pending, output) + lost
