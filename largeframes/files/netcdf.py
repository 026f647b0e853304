"""NetCDF, classic and version 4."""

import mmap
import shutil
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from largeframes.files.base import Loaded, Output, ReadOptions, require_real
from largeframes.files.variables import Variable, as_dataset, mend_variable, read_variable

check = require_real

_one_at_a_time = threading.Lock()  # the library is not safe for threads


def read(file: Loaded, options: ReadOptions) -> None:
    with netCDF4.Dataset(file.path.resolve()) as dataset:
        if dataset.data_model.startswith("NETCDF3"):
            _refuse_truncated(file.path)
        read_variable(file, dict(_variables(dataset)), options.in_parts)
        if isinstance(dataset[str(file.variable)].datatype, netCDF4.EnumType):
            file.unfit = "its values are named categories, not quantities"


def read_part(path: Path, variable: str, region: Any) -> np.ndarray:
    with _one_at_a_time, netCDF4.Dataset(path) as dataset:
        return _stored(dataset[variable], region)


def _refuse_truncated(path: Path) -> None:
    """The library reads zeros beyond the end of a classic file, but not of one in memory."""
    with path.open("rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        with netCDF4.Dataset("in memory", memory=content) as dataset:
            dataset.set_auto_maskandscale(False)
            for variable in dataset.variables.values():
                if variable.size:
                    variable[(-1,) * variable.ndim]
    except (OSError, RuntimeError):
        raise ValueError("it is truncated") from None


def _variables(group: Any) -> Iterator[tuple[str, Variable]]:
    for name, each in group.variables.items():
        simple = isinstance(each.datatype, np.dtype | netCDF4.EnumType)
        if simple and each.dtype.kind in "iuf":
            dimensions = tuple(_path(dim.group(), dim.name) for dim in each.get_dims())
            # Bytes have too few values to spare one.
            fill = netCDF4.default_fillvals[each.dtype.str[1:]] if each.dtype.itemsize > 1 else None
            load, chunks = partial(_stored, each), each.chunking()
            chunks = tuple(chunks) if isinstance(chunks, list) else None
            yield (
                _path(group, name),
                Variable(each.shape, each.dtype, vars(each), dimensions, load, fill, chunks),
            )
    for child in group.groups.values():
        yield from _variables(child)


def _path(group: Any, name: str) -> str:
    return f"{group.path}/{name}".lstrip("/")


def _stored(variable: Any, region: Any = ...) -> np.ndarray:
    variable.set_auto_maskandscale(False)
    return np.asarray(variable[region])


def rewrite(path: Path, output: Output) -> list[str]:
    source = output.source
    assert source is not None
    shutil.copyfile(source.path, path)
    with netCDF4.Dataset(path, "r+") as dataset:
        variable = dataset[str(source.variable)]
        variable.set_auto_maskandscale(False)
        updates, notes = mend_variable(output, variable, vars(variable))
        if updates:
            variable.setncatts(updates)
    return notes


def write(path: Path, output: Output) -> list[str]:
    as_dataset(output).to_netcdf(path, engine="netcdf4")
    return []
