"""MATLAB's files up to version 7. Those of version 7.3 go to `matlab_hdf5.py`."""

import math
from pathlib import Path

import scipy.io

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.limits import allow, require_room
from largeframes.files.npy import checked_sparse

_NOT_NUMBERS = ("cell", "struct", "char", "object", "function", "opaque", "unknown")

#: Objects and function handles keep their contents in this hidden variable.
_WORKSPACE = "__function_workspace__"

_HEADER_BYTES = 128
_OUR_TITLE = b"MATLAB 5.0 MAT-file, written by largeframes".ljust(116)


def read(file: Loaded, options: ReadOptions) -> None:
    if _is_hdf5(file.path):
        from largeframes.files import matlab_hdf5

        matlab_hdf5.read(file)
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
        from largeframes.files import matlab_hdf5

        return matlab_hdf5.rewrite(path, output)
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
