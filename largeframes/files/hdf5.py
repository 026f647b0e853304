"""HDF5, with dimension scales as coordinates."""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.variables import Variable, mend_variable, read_variable
from largeframes.support.conventions import hdf5_fill, text_of


def read(file: Loaded, options: ReadOptions) -> None:
    variables: dict[str, Variable] = {}

    def add(name: str, each: Any) -> None:
        if isinstance(each, h5py.Dataset) and each.shape is not None and each.dtype.kind in "biufc":
            variables[name] = _variable(each)

    with h5py.File(file.path) as container:
        container.visititems(add)  # which follows no link out of the file
        read_variable(file, variables)
        if h5py.check_enum_dtype(container[file.variable].dtype):
            file.unfit = "its values are named categories, not quantities"


def _variable(dataset: Any) -> Variable:
    dimensions = None
    if any(len(axis) or axis.label for axis in dataset.dims):
        dimensions = tuple(
            axis[0].name.lstrip("/") if len(axis) else axis.label or f"axis {number}"
            for number, axis in enumerate(dataset.dims)
        )
    load, fill, chunks = partial(stored, dataset), hdf5_fill(dataset), dataset.chunks
    return Variable(dataset.shape, dataset.dtype, dataset.attrs, dimensions, load, fill, chunks)


def stored(dataset: Any) -> np.ndarray:
    """Return a dataset's numbers, if they are in its own file: mending must write to no other."""
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"the values of {dataset.name} are in other files; repack them into one")
    return np.asarray(dataset[...])


def rewrite(path: Path, output: Output) -> list[str]:
    source, _ = output.restoration()
    shutil.copyfile(source.path, path)
    with h5py.File(path, "r+") as container:
        dataset = container[source.variable]
        updates, notes = mend_variable(output, dataset, dataset.attrs)
        dataset.attrs.update(updates)
    return notes


def write(path: Path, output: Output) -> list[str]:
    with h5py.File(path, "w") as container:
        container["x"] = output.values
    return []


def exchange_units(path: Path) -> dict[str, str]:
    """Return the arrays of a Data Exchange file's scan by their names, with their units."""
    if not h5py.is_hdf5(path):
        return {}
    with h5py.File(path) as container:
        if not isinstance(container.get("exchange", getlink=True), h5py.HardLink):
            return {}
        group, names = container["exchange"], ("data", "data_white", "data_dark", "theta")
        held = (
            n
            for n in names
            if isinstance(group, h5py.Group)
            and isinstance(group.get(n, getlink=True), h5py.HardLink)
        )
        return {name: text_of(group[name].attrs.get("units", "")) for name in held}
