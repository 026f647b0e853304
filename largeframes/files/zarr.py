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
    arrays = _arrays(file.path, "r")
    read_variable(
        file, {name: _variable(name, each) for name, each in arrays.items()}, options.in_parts
    )


def read_part(path: Path, variable: str, region: Any) -> np.ndarray:
    return _stored(_arrays(path, "r")[variable], region)


def _arrays(path: Path, mode: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # of files that are no part of the hierarchy
        if (path / ".zarray").exists() or _description(path).get("node_type") == "array":
            members: Any = [(_ROOT, zarr.open_array(path, mode=mode))]
        else:
            members = zarr.open_group(path, mode=mode, use_consolidated=False).members(
                max_depth=None
            )
    numeric = (
        pair
        for pair in members
        if isinstance(pair[1], zarr.Array) and pair[1].dtype.kind in "biufc"
    )
    return dict(sorted(numeric, key=lambda pair: pair[0]))


def _description(path: Path) -> dict[str, Any]:
    described = path / "zarr.json"
    return json.loads(described.read_bytes()) if described.exists() else {}


def _variable(name: str, array: Any) -> Variable:
    attributes = dict(array.attrs)
    names = attributes.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    folder = name[: name.rfind("/") + 1]
    dimensions = tuple(folder + each for each in names) if names and all(names) else None
    return Variable(
        array.shape,
        array.dtype,
        attributes,
        dimensions,
        partial(_stored, array),
        zarr_fill(array),
        array.shards or array.chunks,
    )


def _stored(array: Any, region: Any = ...) -> np.ndarray:
    described = array.metadata.to_dict()
    if (
        "pickle"
        in repr([described.get(key) for key in ("filters", "compressor", "codecs")]).lower()
    ):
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
