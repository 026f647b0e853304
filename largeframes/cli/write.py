"""Writing results atomically, and never changing a value without saying so."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy.io

_EXACT_FORMATS = "write .npy or .tif instead"


class Output(NamedTuple):
    values: np.ndarray
    bits: int | None = None  #: the depth of the integer image that the values came from
    may_clip: bool = False
    channel_axis: int | None = None


def check_target(path: Path, force: bool, suffixes: tuple[str, ...]) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its extension must be one of {' '.join(suffixes)}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK) or path.is_dir():
        raise OSError(f"cannot write {path}: it must be a file in a writable directory that exists")
    if os.path.lexists(path) and not force:
        raise _exists(path)


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; give --force to overwrite it")


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse a format that cannot hold an array of this shape."""
    suffix = path.suffix.lower()
    colour = suffix == ".png" and len(shape) == 3 and shape[2] <= 4
    if len(shape) > 2 and suffix in (".png", ".mtx", ".csv", ".tsv", ".txt") and not colour:
        raise ValueError(f"{path} cannot hold an array of shape {shape}; {_EXACT_FORMATS}")


@contextmanager
def atomic(path: Path, force: bool) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is complete."""
    pending = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with pending.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if os.path.lexists(path) and not force:  # it appeared while the answer was computed
            raise _exists(path)
        pending.replace(path)
    finally:
        pending.unlink(missing_ok=True)


def save(path: Path, output: Output, force: bool) -> list[str]:
    """Write `output` in the format of the extension, and return notes on what that changed."""
    check_shape(path, output.values.shape)
    try:
        with atomic(path, force) as file:
            return WRITERS[path.suffix.lower()](file, output) or []
    except ImportError as error:
        raise ImportError(
            f"writing {path} needs {error.name}: install the 'images' extra"
        ) from None


def bit_depth(values: np.ndarray) -> int | None:
    """Return 8 or 16 if the finite `values` are, to within round-off, such an image's."""
    if values.dtype.kind == "u" and values.itemsize <= 2:
        return 8 * values.itemsize
    if values.dtype.kind not in "iuf":
        return None
    finite = values[np.isfinite(values)]
    whole = np.round(finite)
    if (
        np.abs(finite - whole).max(initial=0) > 1e-3
        or not 0 <= whole.min(initial=0) < whole.max(initial=0) < 2**16
    ):
        return None
    return 8 if whole.max() < 2**8 else 16


def _write_png(file: IO[bytes], output: Output) -> list[str]:
    import png

    values, bits = np.atleast_3d(output.values), output.bits or bit_depth(output.values)
    if bits is None:
        raise ValueError(
            f"the values do not fit PNG, which holds integers from 0 to 65535; {_EXACT_FORMATS}"
        )
    whole, top = np.round(values), 2**bits - 1
    outside = np.count_nonzero((whole < 0) | (whole > top))
    span = f"{outside:,} values (from {values.min():.6g} to {values.max():.6g} in all)"
    if outside and not output.may_clip:
        raise ValueError(
            f"{span} do not fit a PNG's range of 0 to {top}; {_EXACT_FORMATS}, or give --clip"
        )
    height, width, planes = values.shape
    writer = png.Writer(width, height, greyscale=planes < 3, alpha=planes in (2, 4), bitdepth=bits)
    writer.write_packed(
        file, whole.clip(0, top).astype(f">u{bits // 8}", "C").reshape(height, -1).view(np.uint8)
    )
    clipped = [f"clipped {span} that do not fit the range 0 to {top}"] if outside else []
    return [f"rounded to {bits}-bit integers", *clipped]


def _write_tiff(file: IO[bytes], output: Output) -> None:
    import tifffile

    values, axis = np.atleast_2d(output.values), output.channel_axis
    if output.bits:  # single precision holds such an image exactly, and more viewers open it
        values = values.astype(np.float32)
    if axis is None:
        tifffile.imwrite(file, values, photometric="minisblack")
        return
    photometric = "rgb" if values.shape[axis] in (3, 4) else "minisblack"
    planes = {values.ndim - 1: "contig", values.ndim - 3: "separate"}.get(axis)
    tifffile.imwrite(
        file, values, photometric=photometric if planes else "minisblack", planarconfig=planes
    )


def _write_text(delimiter: str, file: IO[bytes], output: Output) -> None:
    for row in output.values.reshape(len(output.values), -1):
        # Python prints the shortest digits that read back as the same number.
        file.write(
            (delimiter.join(str(value).strip("()") for value in row.tolist()) + "\n").encode()
        )


WRITERS: dict[str, Callable[[IO[bytes], Output], list[str] | None]] = {
    ".npy": lambda file, output: np.save(file, output.values),
    ".npz": lambda file, output: np.savez(file, x=output.values),
    ".mat": lambda file, output: scipy.io.savemat(file, {"x": output.values}, oned_as="column"),
    ".mtx": lambda file, output: scipy.io.mmwrite(
        file, output.values.reshape(len(output.values), -1)
    ),
    ".png": _write_png,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".csv": partial(_write_text, ","),
    ".tsv": partial(_write_text, "\t"),
    ".txt": partial(_write_text, " "),
}
