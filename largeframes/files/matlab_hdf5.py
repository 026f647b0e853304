"""MATLAB's files of version 7.3, which are HDF5 with the axes reversed."""

import shutil
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from largeframes.files.base import Loaded, Output
from largeframes.files.hdf5 import stored
from largeframes.files.limits import require_room
from largeframes.files.npy import checked_sparse
from largeframes.support.conventions import text_of
from largeframes.support.packing import Packing

_INTEGER_CLASSES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_CLASSES = ("double", "single", "logical", *_INTEGER_CLASSES)


def read(file: Loaded) -> None:
    with h5py.File(file.path) as container:
        links = {name: container.get(name, getlink=True) for name in container}
        own = [name for name, link in links.items() if isinstance(link, h5py.HardLink)]
        classes = {name: text_of(container[name].attrs.get("MATLAB_class", "")) for name in own}
        numeric = [name for name in own if classes[name] in _NUMERIC_CLASSES]
        filled = [each for each in numeric if not container[each].attrs.get("MATLAB_empty")]
        name = file.choose(filled)
        variable = container[name]
        values = _sparse(variable) if isinstance(variable, h5py.Group) else _numbers(variable).T
    file.values = values.astype(bool) if classes[name] == "logical" else values
    file.metadata += ["the other variables"] if len(own) > 1 else []


def _numbers(dataset: Any) -> np.ndarray:
    require_room(dataset.shape, 2 * dataset.dtype.itemsize)
    require_room(dataset.chunks or (), 2 * dataset.dtype.itemsize)
    values = stored(dataset)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(group: Any) -> Any:
    starts = _numbers(group["jc"]).astype(np.int64)
    rows = _numbers(group["ir"]) if "ir" in group else np.zeros(0)
    entries = _numbers(group["data"]) if "data" in group else np.zeros(0)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return checked_sparse(scipy.sparse.csc_array((entries, rows.astype(np.int64), starts), shape))


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    if scipy.sparse.issparse(source.values):
        raise ValueError(
            "a sparse variable of version 7.3 cannot be written back; write .npy instead"
        )
    shutil.copyfile(source.path, path)
    with h5py.File(path, "r+") as container:
        dataset = container[source.variable]
        values, new = dataset[...].T, output.values[mended]
        parts = [(values[key], getattr(new, key)) for key in values.dtype.names or ()]
        for target, part in parts or [(values, new)]:
            target[mended], notes = Packing(target.dtype).pack(part, output.may_clip)
        dataset[...] = values.T
    return notes
