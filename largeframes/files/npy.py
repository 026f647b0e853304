"""NumPy's arrays and archives, and SciPy's sparse ones, without unpickling or trusting headers."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.limits import require_room


def _checked_size(stream: IO[bytes], size: int) -> int:
    """Return the bytes of the array in a stream of `size` bytes, if they are all there."""
    formats = np.lib.format
    first_version = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if (declared := math.prod(shape) * dtype.itemsize) > size - stream.tell():
        raise ValueError(
            f"it is truncated: its header declares {declared:,} bytes, of shape {shape}"
        )
    return declared


def read(file: Loaded, options: ReadOptions) -> None:
    if file.path.suffix.lower() == ".npz":
        _read_archive(file)
        return
    with file.path.open("rb") as stream:
        require_room((_checked_size(stream, file.path.stat().st_size),), 1)
    file.values = np.load(file.path, mmap_mode="r", allow_pickle=False)


def write(path: Path, output: Output) -> list[str]:
    if path.suffix == ".npy":
        np.save(path, output.values)
        return []
    # After a failed write, the savez of NumPy 2.1 leaves its archive open.
    with zipfile.ZipFile(path, "w") as zipped, zipped.open("x.npy", "w", force_zip64=True) as file:
        np.lib.format.write_array(file, np.asanyarray(output.values), allow_pickle=False)
    return []


def _read_archive(file: Loaded) -> None:
    with zipfile.ZipFile(file.path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        is_sparse = {"format", "shape", "data"} <= members.keys() and file.variable is None
        wanted, total = list(members) if is_sparse else [file.choose(list(members))], 0
        for name in wanted:
            with archive.open(members[name]) as stream:
                total += _checked_size(stream, members[name].file_size)
        require_room((total,), 1)
    if is_sparse:
        file.values = checked_sparse(scipy.sparse.load_npz(file.path))
        return
    with np.load(file.path, allow_pickle=False) as arrays:
        file.values = arrays[wanted[0]]
    file.metadata += [f"the array {name}" for name in members if name != file.variable]
    if file.variable != "x":
        file.metadata.append(f"the name {file.variable}")


def checked_sparse(matrix: Any) -> Any:
    """Refuse indices that point outside the matrix, which compiled code would follow."""
    if scipy.sparse.issparse(matrix):
        require_room((sum(matrix.shape),), 8)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrix
