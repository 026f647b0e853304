"""Zarr stores of version 2 or 3, each an array or a group."""

import json
import shutil
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.variables import Variable, as_dataset, mend_variable, read_variable
from largeframes.support.conventions import zarr_fill

#: The name of the variable in a store that is one array.
_ROOT = "x"


def read(file: Loaded, options: ReadOptions) -> None:
    variables = {name: _variable(name, each) for name, each in _arrays(file.path, "r").items()}
    read_variable(file, variables, options.in_parts)


def read_part(path: Path, variable: str, region: Any) -> np.ndarray:
    return _stored(_arrays(path, "r")[variable], region)


def _arrays(path: Path, mode: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # of files that are no part of the hierarchy
        if (path / ".zarray").exists() or _description(path).get("node_type") == "array":
            members: Any = [(_ROOT, zarr.open_array(path, mode=mode))]
        else:
            group = zarr.open_group(path, mode=mode, use_consolidated=False)
            members = group.members(max_depth=None)
    arrays = {name: each for name, each in members if isinstance(each, zarr.Array)}
    return {name: arrays[name] for name in sorted(arrays) if arrays[name].dtype.kind in "biufc"}


def _description(path: Path) -> dict[str, Any]:
    described = path / "zarr.json"
    return json.loads(described.read_bytes()) if described.exists() else {}


def _variable(name: str, array: Any) -> Variable:
    attributes = dict(array.attrs)
    names = attributes.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    folder = name[: name.rfind("/") + 1]
    dimensions = tuple(folder + each for each in names) if names and all(names) else None
    load, chunks = partial(_stored, array), array.shards or array.chunks
    fill = zarr_fill(array)
    return Variable(array.shape, array.dtype, attributes, dimensions, load, fill, chunks)


def _stored(array: Any, region: Any = ...) -> np.ndarray:
    described = array.metadata.to_dict()
    codecs = [described.get(key) for key in ("filters", "compressor", "codecs")]
    if "pickle" in repr(codecs).lower():
        raise ValueError("it holds pickled Python objects, which are never loaded")
    return np.asarray(array[region])


def rewrite(path: Path, output: Output) -> list[str]:
    source = output.source
    assert source is not None
    shutil.copytree(source.path, path, copy_function=shutil.copyfile)
    for folder in (path, *filter(Path.is_dir, path.rglob("*"))):  # the input may be read-only
        folder.chmod(folder.stat().st_mode | 0o200)
    array = _arrays(path, "r+")[str(source.variable)]
    updates, notes = mend_variable(output, array, array.attrs)
    if updates:
        array.update_attributes({key: value.tolist() for key, value in updates.items()})
        if (path / ".zmetadata").exists() or _description(path).get("consolidated_metadata"):
            with warnings.catch_warnings(action="ignore"):  # that version 3 has no standard for it
                zarr.consolidate_metadata(path)
    return notes


def write(path: Path, output: Output) -> list[str]:
    as_dataset(output).to_zarr(path, zarr_format=2)
    return []
