"""NumPy's ``.npy``, without unpickling and without trusting its header's size."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.limits import require_room


def checked_size(stream: IO[bytes], size: int) -> int:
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
    with file.path.open("rb") as stream:
        require_room((checked_size(stream, file.path.stat().st_size),), 1)
    file.values = np.load(file.path, mmap_mode="r", allow_pickle=False)


def write(path: Path, output: Output) -> list[str]:
    np.save(path, output.values)
    return []
