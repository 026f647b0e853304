"""Reading arrays from files, without unpickling and without trusting a header's size."""

import logging
import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from largeframes import memory
from largeframes.cli.text import TextOptions, read_table

_CONTAINERS = (".npz", ".mat")
_MATLAB_OTHERS = ("cell", "struct", "char", "object", "function", "opaque", "unknown")


@dataclass
class Loaded:
    """A file's array, which may be sparse, and what the user should know about its reading."""

    path: Path
    variable: str | None = None
    values: Any = None
    channel_axis: int | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def summary(self) -> dict[str, Any]:
        shape, dtype = list(map(int, self.values.shape)), self.values.dtype.name
        return {"path": str(self.path), "shape": shape, "dtype": dtype, "notes": self.notes}


def load(name: str, text: TextOptions) -> Loaded:
    """Read the file `name`, or the variable that ``FILE:NAME`` picks from a container."""
    path, _, variable = name.rpartition(":")
    file = (
        Loaded(Path(path), variable) if path.lower().endswith(_CONTAINERS) else Loaded(Path(name))
    )
    if not file.path.is_file():
        raise FileNotFoundError(
            f"{file.path} {'is not a file' if file.path.exists() else 'does not exist'}"
        )
    try:
        if file.path.stat().st_size == 0:
            raise ValueError("the file is empty")
        if file.suffix in _READERS:
            file.values = _READERS[file.suffix](file)
        else:
            file.values = read_table(file.path, text, file.notes)
    except ImportError as error:
        raise ImportError(
            f"reading {name} needs {error.name}: install the 'images' extra"
        ) from None
    except Exception as error:  # each library reports a damaged file in its own way
        raise ValueError(f"cannot read {name}: {error or type(error).__name__}") from None
    if file.values.dtype.kind not in "biufc" or 0 in file.values.shape:
        raise ValueError(
            f"{name} holds no numbers: it has {file.values.dtype}{list(file.values.shape)}"
        )
    return file


def _require(shape: tuple[int, ...], itemsize: int) -> None:
    memory.require(
        math.prod(map(int, shape)) * itemsize, f"the declared shape {tuple(map(int, shape))}"
    )


def _choose(file: Loaded, names: list[str]) -> str:
    if file.variable in names or (file.variable is None and len(names) == 1):
        return file.variable or names[0]
    if not names:
        raise ValueError("it holds no numeric array")
    raise ValueError(f"it holds {', '.join(names)}; pick one, as in {file.path}:{names[0]}")


def _check_npy_header(stream: IO[bytes], size: int) -> int:
    """Return the bytes of the array in a ``.npy`` stream, after checking that they are there."""
    version = np.lib.format.read_magic(stream)
    formats = np.lib.format
    shape, _, dtype = (
        formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if (declared := math.prod(shape) * dtype.itemsize) > size - stream.tell():
        raise ValueError(
            f"it is truncated: its header declares {declared:,} bytes, of shape {shape}"
        )
    return declared


def _read_npy(file: Loaded) -> Any:
    with file.path.open("rb") as stream:
        _require((_check_npy_header(stream, file.path.stat().st_size),), 1)
    return np.load(file.path, mmap_mode="r", allow_pickle=False)


def _read_npz(file: Loaded) -> Any:
    with zipfile.ZipFile(file.path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        is_sparse = {"format", "shape", "data"} <= members.keys() and file.variable is None
        wanted, total = list(members) if is_sparse else [_choose(file, list(members))], 0
        for name in wanted:
            with archive.open(members[name]) as stream:
                total += _check_npy_header(stream, members[name].file_size)
        memory.require(total, "its contents")
    if is_sparse:
        return _checked_sparse(scipy.sparse.load_npz(file.path))
    with np.load(file.path, allow_pickle=False) as arrays:
        return arrays[wanted[0]]


def _checked_sparse(matrix: Any) -> Any:
    """Refuse indices that point outside the matrix, which compiled code would follow."""
    if scipy.sparse.issparse(matrix):
        _require((sum(matrix.shape),), 8)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrix


def _read_mat(file: Loaded) -> Any:
    if scipy.io.matlab.matfile_version(file.path)[0] == 2:
        raise ValueError("MATLAB's v7.3 format is not supported; save it with -v7")
    listed = scipy.io.whosmat(file.path)
    found = {name: (shape, kind) for name, shape, kind in listed if kind not in _MATLAB_OTHERS}
    name = _choose(file, list(found))
    shape, kind = found[name]
    if kind != "sparse":
        _require(shape, 8)
    values = _checked_sparse(
        scipy.io.loadmat(file.path, variable_names=[name], spmatrix=False)[name]
    )
    return values.astype(bool) if kind == "logical" else values


def _read_matrix_market(file: Loaded) -> Any:
    rows, columns, entries, *_ = scipy.io.mminfo(file.path)
    _require((rows + columns + 2 * entries,), 8)
    with file.path.open("rb") as stream:
        stream.seek(-1, 2)
        if not stream.read().isspace():
            raise ValueError("it is truncated: its last line has no line ending")
    return scipy.io.mmread(file.path, spmatrix=False)


def _read_png(file: Loaded) -> Any:
    import png
    from PIL import PngImagePlugin

    with file.path.open("rb") as stream:
        width, height, rows, info = png.Reader(file=stream).read()
        _require((height, width, 4), 4)
        if info["bitdepth"] == 16 and info["planes"] > 1:  # Pillow would drop the low bytes
            pixels = np.array([np.asarray(row) for row in rows], np.uint16).reshape(
                height, width, -1
            )
        else:
            image: Any = PngImagePlugin.PngImageFile(file.path)
            with image:
                if getattr(image, "n_frames", 1) > 1:
                    raise ValueError("it is animated; save the frames as a TIFF stack")
                mode = {"1": "L", "P": "RGBA" if image.has_transparency_data else "RGB"}.get(
                    image.mode
                )
                pixels = np.asarray(image.convert(mode) if mode else image)
    file.channel_axis = 2 if pixels.ndim == 3 else None
    return pixels


def _read_tiff(file: Loaded) -> Any:
    import tifffile

    # tifffile logs a broken chain of pages and returns those before the break.
    logger, complaints = logging.getLogger("tifffile"), BufferingHandler(capacity=1 << 30)
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(file.path) as tiff:
            first, *others = tiff.series
            if any(other.shape != first.shape for other in others):
                raise ValueError("it holds several images of different shapes")
            _require((len(tiff.series), *first.shape), first.dtype.itemsize)
            for page in tiff.pages:
                ends = np.add(page.dataoffsets, page.databytecounts)
                if ends.max(initial=0) > tiff.filehandle.size:
                    raise ValueError("it is truncated")
            if first.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE:
                raise ValueError("it holds palette indices; save it as grey or RGB")
            pixels = (
                np.stack([each.asarray() for each in tiff.series]) if others else first.asarray()
            )
    finally:
        logger.removeHandler(complaints)
    for record in complaints.buffer:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"it is truncated or damaged: {record.getMessage()}")
    channels = [axis for axis, letter in enumerate(first.axes, bool(others)) if letter in "SC"]
    file.channel_axis = channels[-1] if channels else None
    return pixels


_READERS: dict[str, Callable[[Loaded], Any]] = {
    ".npy": _read_npy,
    ".npz": _read_npz,
    ".mat": _read_mat,
    ".mtx": _read_matrix_market,
    ".png": _read_png,
    ".tif": _read_tiff,
    ".tiff": _read_tiff,
}
