"""Loading and saving any format: one clear error, and output that is checked before it appears."""

import faulthandler
import os
import pickle
import shutil
import signal
import stat
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import scipy.sparse

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.formats import FORMATS, TEXT, WRITTEN, Format, format_of
from largeframes.files.limits import bounded_decoding
from largeframes.files.variables import computed, dataset_variable, regions
from largeframes.support.disk import sync
from largeframes.support.packing import Packing

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")

#: A write that fails this close to a limit on space is put down to that.
_NEARLY_FULL_BYTES = 1 << 20

_Result = TypeVar("_Result")

_PIECE_SIZE = 1 << 20

#: The share of the values' range by which a mended one may be rounded in text.
_TEXT_ROUNDING = 1e-8
_FILTER_ROUNDING = 0.05  #: likewise, by a lossy filter of a NetCDF, HDF5 or Zarr variable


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
        code = kind.code()
        with nullcontext() if kind is TEXT else bounded_decoding(file.path):
            code.read(file, options)
    if file.values.dtype.kind not in "biufc" or 0 in file.values.shape:
        held = f"{file.values.dtype}{list(file.values.shape)}"
        raise ValueError(f"{name} holds no numbers: it has {held}")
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
    target = Path(os.path.realpath(path))
    is_store = format_of(path).is_folder and any((path / mark).is_file() for mark in _ZARR_MARKS)
    is_replaceable = target.is_file() or is_store or not os.path.lexists(target)
    if not (is_replaceable and target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise OSError(f"cannot write {path}: it must be a file in a writable directory that exists")
    if os.path.lexists(path) and not force:
        raise _already_there(path)


def check_apart(target: Path, other: Path) -> None:
    """Refuse a target that lies in another of the command's stores, or holds one of its files."""
    if other.resolve() in target.resolve().parents:
        raise ValueError(f"cannot write {target} inside {other}; choose a place outside it")
    if target.resolve() in other.resolve().parents:
        raise ValueError(f"cannot write {target}, as that would remove {other}")


def check_output(path: Path, output: Output) -> None:
    """Refuse a format that lacks its library, or cannot hold values of this shape and type."""
    kind = format_of(path)
    with _explained("write", path, kind):
        if check := getattr(kind.code(), "check", None):
            check(output)


def save(path: Path, output: Output, force: bool) -> list[str]:
    """Write `output` in the format of the extension, and return notes on what that changed."""
    check_output(path, output)
    kind = format_of(path)
    with _replacing(path, force) as pending, _explained("write", path, kind):
        write = partial(_write_and_verify, pending, output, kind)
        try:
            return _in_own_process(write) if kind.uses_hdf5 else write()
        except ImportError:
            raise
        except Exception as error:  # most libraries do not say why a write failed, or that it did
            cause = " ".join((str(error) or type(error).__name__).split()).rstrip(".")
            raise OSError(f"{_shortage(pending.parent)}{cause}. Nothing was replaced") from None


@contextmanager
def saving_bytes(path: Path, content: bytes, force: bool) -> Iterator[None]:
    """Write `content` now, but let it appear only if the block succeeds too."""
    with _replacing(path, force) as pending:
        with _explained("write", path, TEXT):
            pending.write_bytes(content)
            sync(pending, evict=True)
            if pending.read_bytes() != content:
                raise OSError("it does not read back as it was written")
        yield


def _shortage(folder: Path) -> str:
    """Name any limit on space that the files in `folder` have reached."""
    if shutil.disk_usage(folder).free < _NEARLY_FULL_BYTES:
        return "the disk is full: "
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        sizes = (each.stat().st_size for each in _entries(folder) if each.is_file())
        if 0 <= limit < max(sizes, default=0) + _NEARLY_FULL_BYTES:
            return f"files are limited to {limit:,} bytes here: "
    return ""


def _write_and_verify(path: Path, output: Output, kind: Format) -> list[str]:
    code, source = kind.code(), output.source
    is_rewritten = bool(source and format_of(source.path) is kind and hasattr(code, "rewrite"))
    with _without_threads(output):
        notes = code.rewrite(path, output) if is_rewritten else code.write(path, output)
    for entry in _entries(path):
        sync(entry, evict=True)
    try:
        found = _read_back(path, output, kind, is_rewritten)
    except Exception as error:
        raise OSError(f"what was written does not read back ({error})") from None
    _verify(found, output, is_rewritten, code.gain(output) if hasattr(code, "gain") else 1)
    if source and source.metadata and not is_rewritten:
        notes.append(f"did not keep {', '.join(source.metadata)}")
    return notes


def _without_threads(output: Output) -> AbstractContextManager:
    """A fork has dask's pool of threads but not the threads, and would wait for them for ever."""
    if not (output.source and output.source.in_parts):
        return nullcontext()
    import dask

    return dask.config.set(scheduler="synchronous")


def _read_back(path: Path, output: Output, kind: Format, is_rewritten: bool) -> Loaded:
    code, source = kind.code(), output.source
    if hasattr(code, "read_back"):
        return code.read_back(path, output)
    found = Loaded(path)
    if source and is_rewritten:
        found.variable = source.variable
    elif kind.name in ("NetCDF", "Zarr"):
        found.variable = dataset_variable(output)
    code.read(found, ReadOptions(in_parts=lambda _: bool(source and source.in_parts)))
    return found


def _in_own_process(function: Callable[[], _Result]) -> _Result:
    """Call a library that may crash, or print, in a fork, which shares the arrays.

    Only on Linux is that safe.
    """
    if sys.platform != "linux":
        return function()
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        try:
            with warnings.catch_warnings(action="ignore"):  # of threads, which the child never uses
                child = os.fork()
            if child == 0:
                _run_in_child(function, writing)
        finally:
            os.close(writing)
        try:
            answer = pipe.read()
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code:
        raise OSError(f"its library crashed ({signal.strsignal(-code) if code < 0 else code})")
    result, failure = pickle.loads(answer)
    if failure:
        raise ValueError(failure)
    return result


def _run_in_child(function: Callable[[], object], pipe: int) -> NoReturn:
    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        with open(pipe, "wb") as stream:
            try:
                pickle.dump((function(), None), stream)
            except Exception as error:
                pickle.dump((None, str(error) or type(error).__name__), stream)
        os._exit(0)  # without the library's own clean-up, which is where it crashes
    finally:
        os._exit(1)


def _already_there(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; give --force to overwrite it")


@contextmanager
def _replacing(path: Path, force: bool) -> Iterator[Path]:
    """Yield a path that takes the place of `path`, or of what that links to, unless this fails."""
    target = path.resolve()
    staging = Path(tempfile.mkdtemp(".partial", ".", target.parent))  # only its owner can read it
    pending, former = staging / f"new{path.suffix.lower()}", staging / "former"
    try:
        yield pending
        if os.path.lexists(path) and not force:  # it appeared while the answer was computed
            raise _already_there(path)
        _keep_permissions(target, pending)
        if pending.is_dir() and target.exists():  # a folder cannot replace one in one step
            target.rename(former)
        pending.replace(target)
        with suppress(OSError):  # the new file is in place, so this is no longer a failure
            sync(target.parent)
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        for folder in filter(Path.is_dir, _entries(staging)):  # the former one may be read-only
            with suppress(OSError):
                folder.chmod(stat.S_IRWXU)
        shutil.rmtree(staging, ignore_errors=True)


def _entries(path: Path) -> list[Path]:
    """Return `path` and all that lies within it, but no links."""
    return [each for each in (path, *path.rglob("*")) if not each.is_symlink()]


def _keep_permissions(old: Path, new: Path) -> None:
    for entry in _entries(new):
        if (counterpart := old / entry.relative_to(new)).exists():
            before = counterpart.stat()
            with suppress(OSError, AttributeError):  # only the superuser can give a file away
                os.chown(entry, -1, before.st_gid)
                os.chown(entry, before.st_uid, -1)
            with suppress(OSError):  # some file systems have no modes
                entry.chmod(stat.S_IMODE(before.st_mode))


class _Piece(NamedTuple):
    found: np.ndarray
    gaps: np.ndarray  #: among those found, besides NaN
    wanted: np.ndarray
    original: np.ndarray | None = None  #: the source's, if those not mended must keep their bits
    mended: np.ndarray | None = None


def _verify(found: Loaded, output: Output, is_rewritten: bool, gain: float) -> None:
    """Raise unless the good values read back with their bits, and the others only rounded."""
    shapes = [[n for n in each.shape if n != 1] for each in (found.values, output.values)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"it reads back with the shape {found.values.shape}, not {output.values.shape}"
        )
    packing, share = found.packing or Packing(found.values.dtype), 0.0
    if is_rewritten:
        share = _TEXT_ROUNDING if found.variable is None else _FILTER_ROUNDING
    for piece in _pieces(found, output, is_rewritten and gain == 1):
        with np.errstate(all="ignore"):
            _compare(piece, packing, gain, share)


def _pieces(found: Loaded, output: Output, keeps_bits: bool) -> Iterator[_Piece]:
    source = output.source
    if source and source.in_parts:
        for region in regions(source.values):
            own, wanted = computed(found.values, region), computed(output.values, region)
            original = computed(source.values, region) if keeps_bits else None
            mended = np.isfinite(wanted) & (wanted != original) if keeps_bits else None
            yield _Piece(own, np.zeros(own.shape, bool), wanted, original, mended)
        return
    arrays: list[Any] = [found.values, found.gaps, output.values]
    if source and keeps_bits:
        is_sparse = scipy.sparse.issparse(source.values)
        arrays += [source.values.toarray() if is_sparse else source.values, output.mended]
    shape = output.values.shape
    arrays = [False if each is None else np.reshape(each, shape) for each in arrays]
    for piece in np.nditer(arrays, ["external_loop", "buffered"], buffersize=_PIECE_SIZE):
        yield _Piece(*piece)


def _compare(piece: _Piece, packing: Packing, gain: float, share: float) -> None:
    found, gaps, wanted, original, mended = piece
    if original is not None and mended is not None:
        if (changed := ~(mended | _same(found, original))).any():
            raise ValueError(
                f"a good value, {original[changed][0]}, reads back as {found[changed][0]}; "
                "if its compression is lossy, write another format"
            )
        checked = mended
    else:
        checked = ~(gaps & np.isnan(wanted))
    if not (doubtful := checked & (gaps | ~_same(found, gain * wanted))).any():
        return
    finite = wanted[np.isfinite(wanted)].real
    slack = share * max(np.ptp(finite), np.abs(finite).max()) if finite.size else 0.0
    found, wanted = found[doubtful], gain * wanted[doubtful]
    if (wrong := gaps[doubtful] | ~_is_rounded(found, wanted, packing, slack)).any():
        seen = "a gap" if gaps[doubtful][wrong][0] else found[wrong][0]
        raise ValueError(f"the value {wanted[wrong][0]} reads back as {seen}")


def _same(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one == other) | (np.isnan(one) & np.isnan(other))


def _is_rounded(found: np.ndarray, wanted: np.ndarray, packing: Packing, slack: float) -> Any:
    """Return where `found` is `wanted`, but for the stored type's range, steps and fill values."""
    target = packing.unrounded(wanted)
    if target.dtype.kind != "c":
        target = target.clip(*packing.stored_range())
    if packing.dtype.kind in "fc":
        limits = np.finfo(packing.dtype)
        step = 32 * limits.eps * np.abs(target) + limits.tiny
    else:
        step = 1.5 + len(packing.fills) + 1e-6 * np.abs(target)
    return np.abs(packing.unrounded(found) - target) <= step + slack / abs(packing.scale)
