"""MATLAB's files. Those of version 7.3 are HDF5 with the axes reversed, and alone need h5py."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.limits import allow, require_room
from largeframes.files.npy import checked_sparse
from largeframes.support.conventions import text_of
from largeframes.support.packing import Packing

_NOT_NUMBERS = ("cell", "struct", "char", "object", "function", "opaque", "unknown")

#: Objects and function handles keep their contents in this hidden variable.
_WORKSPACE = "__function_workspace__"

_HEADER_BYTES = 128
_OUR_TITLE = b"MATLAB 5.0 MAT-file, written by largeframes".ljust(116)

_INTEGER_CLASSES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_CLASSES = ("double", "single", "logical", *_INTEGER_CLASSES)


def read(file: Loaded, options: ReadOptions) -> None:
    if _is_hdf5(file.path):
        _read_hdf5(file)
        return
    listed = [entry for entry in scipy.io.whosmat(file.path) if entry[0] not in (_WORKSPACE, "")]
    found = {name: (shape, kind) for name, shape, kind in listed if kind not in _NOT_NUMBERS}
    with file.path.open("rb") as stream:
        is_ours = stream.read(len(_OUR_TITLE)) == _OUR_TITLE
    name = file.choose(list(found), ["x"] if is_ours and "x" in found else None)
    shape, kind = found[name]
    # A sparse array's header does not give its size, but Deflate expands at most about 1000 times.
    if kind == "sparse":
        allow(min(1032 * file.path.stat().st_size, 32 * math.prod(shape)))
    else:
        require_room(shape, 8)
    loaded = scipy.io.loadmat(file.path, variable_names=[name], spmatrix=False)[name]
    values = checked_sparse(loaded)
    file.values = values.astype(bool) if kind == "logical" else values
    file.metadata += ["the other variables"] if len(listed) > 1 else []


def _is_hdf5(path: Path) -> bool:
    return scipy.io.matlab.matfile_version(path)[0] == 2


def check(output: Output) -> None:
    source = output.source
    if source and source.path.suffix.lower() == ".mat" and _is_hdf5(source.path):
        return
    if output.values.nbytes >= 2**32 - 1024:
        raise ValueError("a .mat file cannot hold an array of 4 GiB; write .npy or .h5 instead")


def write(path: Path, output: Output, names: tuple[str, ...] = ("x",)) -> list[str]:
    scipy.io.savemat(path, dict.fromkeys(names, output.values), oned_as="column")
    with path.open("rb+") as stream:
        stream.write(_OUR_TITLE)
    return []


def rewrite(path: Path, output: Output) -> list[str]:
    """The result has its own name, and also ``x``, which is what every ``.mat`` output has."""
    source, _ = output.restoration()
    if _is_hdf5(source.path):
        return _rewrite_hdf5(path, output)
    write(path, output, (str(source.variable), "x"))
    others = [entry[0] for entry in scipy.io.whosmat(source.path) if entry[0] != source.variable]
    kept = _append_variables(source.path, path, set(others) - {"x"})
    lost = [name for name in others if name not in kept and name != _WORKSPACE]
    notes = [] if source.variable == "x" else [f"the result is both {source.variable} and x"]
    return [*notes, f"did not keep the variables {', '.join(lost)}"] if lost else notes


def _append_variables(source: Path, target: Path, names: set[str]) -> set[str]:
    """Copy variables byte for byte, where they can stand in another file. Return which did."""
    with source.open("rb") as stream, target.open("rb+") as out:
        same_version_and_order = stream.read(_HEADER_BYTES)[-4:] == out.read(_HEADER_BYTES)[-4:]
        if not same_version_and_order:
            return set()
        out.seek(0, 2)
        kept = set()
        for name, alone in scipy.io.matlab.varmats_from_mat(stream):
            if name in names and scipy.io.whosmat(alone)[0][2] not in ("function", "opaque"):
                out.write(alone.getvalue()[_HEADER_BYTES:])
                kept.add(name)
    return kept - {_WORKSPACE}


def _read_hdf5(file: Loaded) -> None:
    import h5py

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
    from largeframes.files.hdf5 import stored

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


def _rewrite_hdf5(path: Path, output: Output) -> list[str]:
    import h5py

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
